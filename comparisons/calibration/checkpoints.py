"""A study's running sums on disk, so that an interrupted study resumes to the same result."""

import hashlib
import zipfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import bayes_sae
from bayes_sae.core.errors import DataWarning, InputError, warn
from comparisons.calibration.chunks import Tally
from comparisons.calibration.experiment import Experiment
from comparisons.storage import folders

_FORMAT_VERSION = 3


@dataclass
class State:
    """The first ``done`` chunks, added up in order."""

    seed: int
    done: int
    tallies: list[Tally]


def locate(folder: Path, experiment: Experiment, seed: int | None) -> Path:
    """The file for this very study. ``seed`` is the user's, None if one was chosen for them."""
    model, truths = experiment.model, experiment.truths
    digest = hashlib.sha256()
    settings = (bayes_sae.__version__, model.kind, model.settings, seed, experiment.replicates)
    options = (experiment.level, experiment.resamples, experiment.errors, list(experiment.given))
    measures = [(item.name, getattr(item, "prior", None)) for item in experiment.measures]
    digest.update(repr((settings, options, measures)).encode())
    # A simulated data set depends on every part of the design, whatever the model.
    probe = [*experiment.source.draw(truths, np.random.default_rng(0)), model.design.basis]
    if experiment.census is not None:
        batches = experiment.census.draw(2, np.random.default_rng(0))
        probe += [experiment.census.targets, *(batch.data for batch in batches)]
    if experiment.combinations is not None:
        probe.append(experiment.combinations.toarray())
    for array in (
        model.data,
        truths.dispersion,
        *probe,
        experiment.layout.averaging,
        *experiment.given.values(),
    ):
        digest.update(np.ascontiguousarray(array).tobytes())
    stored = sorted(folder.glob(".checkpoint-" + "?" * 16 + "*.npz"))
    if older := [path for path in stored if not path.stem.endswith(f"-{_FORMAT_VERSION}")]:
        warn(
            f"{older[0].name} in {str(folder)!r} is a checkpoint of an earlier release, and cannot "
            "be resumed. It was left as it is, and the study starts afresh.",
            DataWarning,
        )
    return folder / f".checkpoint-{digest.hexdigest()[:16]}-{_FORMAT_VERSION}.npz"


def write(path: Path, state: State) -> None:
    def writer(target: Path) -> None:
        np.savez(
            target,
            format_version=_FORMAT_VERSION,
            seed=str(state.seed),
            done=state.done,
            sums=[tally.sums for tally in state.tallies],
            counts=[tally.counts for tally in state.tallies],
            products=[tally.products for tally in state.tallies],
            warnings=np.array(["\n".join(tally.warnings) for tally in state.tallies]),
        )

    folders.write_file(path, writer)


def read(path: Path) -> State | None:
    if not path.exists():
        return None
    try:
        with np.load(path, allow_pickle=False) as stored:
            if stored["format_version"] != _FORMAT_VERSION:
                raise ValueError("it has another format version")
            parts = zip(
                *(stored[name] for name in ("sums", "counts", "products", "warnings")), strict=True
            )
            tallies = [
                Tally(sums, counts, products, str(text).splitlines())
                for sums, counts, products, text in parts
            ]
            return State(int(str(stored["seed"])), int(stored["done"]), tallies)
    except (ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(
            f"The checkpoint {str(path)!r} cannot be read ({error}). Delete it to start afresh."
        ) from error
