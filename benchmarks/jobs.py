"""What is timed, against whom, and how closely the answers must agree first."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial

from benchmarks import designs

#: A peer's loop covers this many of the study's data sets, and its time is scaled to them all.
STUDY_SETS, LOOPED_SETS = 10_000, 100


@dataclass(frozen=True)
class Peer:
    name: str
    #: The largest gap allowed in each answer: relative for a variance, and in standard
    #: deviations across the areas for ``estimate``.
    tolerances: Mapping[str, float]
    #: How many times faster we mean to be.
    target: float | None = None
    scale: float = 1.0

    @property
    def in_r(self) -> bool:
        return self.name not in ("bambi", "pymc", "samplics", "svy-sae")


@dataclass(frozen=True)
class Job:
    name: str
    title: str
    #: The function that each contender has for this job.
    task: str
    tables: Callable[[], designs.Tables]
    peers: tuple[Peer, ...]


# At their defaults the peers stop iterating at 1e-4, and hbsae integrates to 1e-2. hbsae's REML
# error has no g3, and its residual variance has another divisor.
_CONVERGED = {"estimate": 1e-3, "mse": 1e-3}
_PREDICTIONS = {"estimate": 1e-3}
_HBSAE_REML = {"estimate": 1e-2, "naive_mse": 1e-2}
_HBSAE_BAYES = {"estimate": 1e-2, "variance": 1e-2}
# The mean of 100 areas' MSEs from 200 replicates has a Monte Carlo error of about 1%.
_BOOTSTRAP = {"estimate": 1e-3, "mean_mse": 0.04}
# The peers average 50 simulated censuses, which leaves a seventh of each area's error.
_SIMULATED = {"estimate": 0.3, "mean_mse": 0.08}
_SAMPLED = {"estimate": 0.1, "mean_variance": 0.02}

_OTHER_AREA_PEERS = (
    Peer("metafor", _PREDICTIONS),
    Peer("samplics", _CONVERGED),
    Peer("svy-sae", _CONVERGED),
)

_COUNTIES = partial(designs.area_level, 3143)
_SMALL_SURVEY = partial(designs.unit_level, 2000, 100)
_LARGE_SURVEY = partial(designs.unit_level, 300_000, 3000)

JOBS = (
    Job(
        "area-50",
        "Fay-Herriot REML with MSE, 50 areas",
        "area_reml",
        partial(designs.area_level, 50),
        (Peer("sae", _CONVERGED, 1), *_OTHER_AREA_PEERS),
    ),
    Job(
        "area-1000",
        "Fay-Herriot REML with MSE, 1,000 areas",
        "area_reml",
        partial(designs.area_level, 1000),
        (Peer("sae", _CONVERGED),),
    ),
    Job(
        "area-3143",
        "Fay-Herriot REML with MSE, 3,143 areas",
        "area_reml",
        _COUNTIES,
        (Peer("hbsae", _HBSAE_REML, 10), Peer("sae", _CONVERGED, 300), *_OTHER_AREA_PEERS),
    ),
    Job(
        "area-bayes",
        "Fay-Herriot full Bayes, exact engine, 3,143 areas",
        "area_bayes",
        _COUNTIES,
        (Peer("hbsae", _HBSAE_BAYES, 50),),
    ),
    Job(
        "unit",
        "Nested error REML with MSE, 300,000 units in 3,000 areas",
        "unit_reml",
        _LARGE_SURVEY,
        (
            Peer("hbsae", _HBSAE_REML, 2),
            Peer("lme4", _PREDICTIONS, 30),
            Peer("samplics", _PREDICTIONS),
            Peer("svy-sae", _PREDICTIONS),
        ),
    ),
    Job(
        "unit-bayes",
        "Nested error full Bayes, exact engine, the same data",
        "unit_bayes",
        _LARGE_SURVEY,
        (Peer("hbsae", _HBSAE_BAYES, 10),),
    ),
    Job(
        "bootstrap",
        "Bootstrap MSE, 200 replicates, 2,000 units in 100 areas",
        "bootstrap",
        _SMALL_SURVEY,
        (Peer("svy-sae", _BOOTSTRAP, 20), Peer("sae", _BOOTSTRAP, 500)),
    ),
    Job(
        "poverty",
        "Head count with bootstrap MSE, 200 replicates, 100,000 census rows in 100 areas",
        "head_count",
        partial(designs.incomes, 100_000),
        (
            Peer("sae", _SIMULATED, 100),
            Peer("emdi", {"estimate": 0.3}, scale=201 / 11),
            Peer("svy-sae", _SIMULATED),
        ),
    ),
    Job(
        "counts",
        "Binomial-beta ML, 3,143 areas (ours with its conditional MSE)",
        "binomial_beta",
        partial(designs.counts, 3143),
        (Peer("glmmTMB", {"coefficients": 1e-3, "precision": 1e-3}, 5),),
    ),
    Job(
        "study",
        "Study of 10,000 data sets, 30 areas: REML with MSE, and full Bayes",
        "study",
        partial(designs.study, LOOPED_SETS),
        (Peer("sae+hbsae", {"mse": 1e-2, "variance": 1e-2}, 500, STUDY_SETS / LOOPED_SETS),),
    ),
    Job(
        "area-pymc",
        "Every posterior variance to 0.5%, PyMC engine, 500 areas",
        "area_sampled",
        partial(designs.area_level, 500),
        (Peer("pymc", _SAMPLED, 30),),
    ),
    Job(
        "unit-pymc",
        "The same, nested error, 2,000 units in 100 areas",
        "unit_sampled",
        _SMALL_SURVEY,
        (Peer("bambi", _SAMPLED),),
    ),
)
