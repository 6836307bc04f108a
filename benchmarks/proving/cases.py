"""The cases: an outcome of a population, and a design that samples it."""

import zlib
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

import bayes_sae

#: The populations on which constants were chosen. The others are reported apart.
TUNING = ("schools", "earnings", "hsb", "chem", "swiss", "loans")


@dataclass(frozen=True)
class Case:
    """``sizes`` depends on the ``design``:

    - ``simple``: the sample's size, without replacement.
    - ``strata``: that of each ``stratum``, in sorted order.
    - ``cluster``: the number of ``psu``s, then the most units taken in each.
    - ``rates``: areas are dealt at random into strata; each figure is one stratum's mean sample
      size for an area.
    """

    population: str
    formula: str
    design: str
    sizes: tuple[float, ...]

    @property
    def outcome(self) -> str:
        return self.formula.partition(" ~")[0]

    @property
    def name(self) -> str:
        return f"{self.population}.{self.outcome}" + ".2stage" * (self.design == "cluster")

    def surveys(self, units: pd.DataFrame, count: int, seed: int = 0) -> Iterator[bayes_sae.Survey]:
        """``count`` samples of ``units``, which keep their index."""
        rng = np.random.default_rng([seed, zlib.crc32(self.name.encode())])
        if self.design == "cluster":
            members = list(units.groupby("psu").indices.values())
            for _ in range(count):
                yield self._two_stage(units, members, rng)
            return
        strata, sizes = self._strata(units, rng)
        members = [np.flatnonzero(strata == code) for code in range(len(sizes))]
        totals, units = np.bincount(strata), units.assign(stratum=strata)
        units = units.assign(weight=(totals / sizes)[strata], stratum_size=totals[strata])
        for _ in range(count):
            rows = [rng.choice(*pair, replace=False) for pair in zip(members, sizes, strict=True)]
            records = units.iloc[np.concatenate(rows)]
            yield bayes_sae.Survey(records, weights="weight", strata="stratum", fpc="stratum_size")

    def _strata(self, units: pd.DataFrame, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
        """Each unit's stratum, and each stratum's sample size."""
        sizes = np.array(self.sizes)
        if self.design == "simple":
            return np.zeros(len(units), dtype=int), sizes
        if self.design == "strata":
            return units["stratum"].factorize(sort=True)[0], sizes
        codes, areas = units["area"].factorize(sort=True)
        dealt = rng.permutation(len(areas)) % len(sizes)
        return dealt[codes], np.round(sizes * np.bincount(dealt)).astype(int)

    def _two_stage(
        self, units: pd.DataFrame, members: list[np.ndarray], rng: np.random.Generator
    ) -> bayes_sae.Survey:
        drawn, most = map(int, self.sizes)
        chosen = [members[psu] for psu in rng.choice(len(members), drawn, replace=False)]
        rows = [rng.choice(own, min(len(own), most), replace=False) for own in chosen]
        takes = np.array([len(own) for own in rows])
        sizes = np.array([len(own) for own in chosen]).repeat(takes)
        records = units.iloc[np.concatenate(rows)].assign(
            weight=len(members) / drawn * sizes / takes.repeat(takes),
            psus=len(members),
            psu_size=sizes,
        )
        return bayes_sae.Survey(records, weights="weight", psu="psu", fpc=["psus", "psu_size"])


def _cases(population: str, formulas: str, design: str, *sizes: float) -> list[Case]:
    return [Case(population, formula, design, sizes) for formula in formulas.split("; ")]


CASES = (
    *_cases("schools", "api00 ~ meals; met_target ~ meals", "strata", 300, 150, 150),
    *_cases("schools", "api00 ~ meals", "cluster", 200, 5),
    *_cases("agpop", "acres92 ~ largef87; farms92 ~ farms82", "simple", 400),
    *_cases("earnings", "income ~ educ; low_pay ~ educ", "simple", 700),
    *_cases("earnings", "income ~ educ; low_pay ~ educ", "cluster", 150, 6),
    *_cases("vietnam", "spending ~ educ; insured ~ educ", "rates", 0.7, 3, 10, 35),
    *_cases("hsb", "math ~ ses; minority ~ ses", "rates", 0.7, 2, 6, 18),
    *_cases("stops", "searched ~ traffic", "simple", 900),
    *_cases("chem", "score ~ gcse; top_grade ~ gcse", "simple", 1200),
    *_cases("chem", "score ~ gcse; top_grade ~ gcse", "cluster", 300, 5),
    *_cases("swiss", "built ~ people; forest ~ surface", "simple", 350),
    *_cases("ames", "price ~ living; no_air ~ year", "simple", 300),
    *_cases("flights", "delay ~ distance + hour; late ~ distance + hour", "simple", 1000),
    *_cases("cces", "trump ~ bornagain + college; age ~ college", "simple", 600),
    *_cases("loans", "income ~ amount; bankrupt ~ amount", "simple", 500),
)
