"""The result of ``calibrate``."""

import copy
from pathlib import Path

import pandas as pd

from bayes_sae.core.display import Block, Lines, Summary
from bayes_sae.core.errors import InputError
from bayes_sae.core.options import PathLike
from comparisons.calibration.verdict import Verdict
from comparisons.results.result import Result
from comparisons.storage.records import StudyRecord


def _with_error(values: pd.Series, errors: pd.Series, sign: str = "") -> list[str]:
    pairs = zip(100 * values, 100 * errors, strict=True)
    return [
        "-" if pd.isna(value) else f"{value:{sign}z.1f} ± {error:.1f}" for value, error in pairs
    ]


class Study(Result[StudyRecord]):
    """How well each measure of error did in simulation. Every statistic has a ``_mcse`` column."""

    kind = "study"
    #: Where this study's running sums were kept, until it is saved.
    checkpoint: Path | None = None

    def _copy(self, name: str) -> pd.DataFrame | None:
        return self._tables[name].copy() if name in self._tables else None

    @property
    def table(self) -> pd.DataFrame:
        """One row per area and measure."""
        return self._tables["calibration"].copy()

    @property
    def groups(self) -> pd.DataFrame:
        """One row per group of like areas and measure."""
        return self._tables["groups"].copy()

    @property
    def fits(self) -> pd.DataFrame:
        """One row per measure: the shares of failures, boundary fits and negative estimates."""
        return self._tables["fits"].set_index("measure")

    @property
    def sweep(self) -> pd.DataFrame | None:
        """One row per truth of the sweep, group and measure; None without a sweep."""
        return self._copy("sweep")

    @property
    def sweep_table(self) -> pd.DataFrame | None:
        """The same by area."""
        return self._copy("sweep_areas")

    @property
    def audit(self) -> pd.DataFrame | None:
        """The sampler against the exact engine on a few data sets, if ``engine="pymc"``."""
        return self._copy("audit")

    @property
    def missed(self) -> pd.DataFrame | None:
        """Against a census: ``table`` for the samples that missed each area."""
        return self._copy("missed")

    @property
    def combinations(self) -> pd.DataFrame | None:
        """One row per weighted sum of areas and measure, if ``combinations=`` was given."""
        return self._copy("combinations")

    @property
    def verdict(self) -> Verdict:
        """Accuracy, standard errors and intervals, judged apart, and the best whole package."""
        if (stored := self.record["verdict"]) is None:
            raise InputError(
                "This study has no verdict: it was saved in format 1, or has no area with an error "
                "to judge. Use recommendation(), or run calibrate again."
            )
        truth = "census" if "census" in self.record["objects"] else "model"
        return Verdict(**copy.deepcopy(stored), truth=truth)

    def headline(self) -> Lines:
        """The verdict in five lines at most."""
        stored = self.record["verdict"]
        return Lines(stored["lines"] if stored else ())

    @property
    def recommended(self) -> str | None:
        """The name of the measure to report."""
        return self.record["recommendation"]["measure"]

    def recommendation(self) -> list[str]:
        """A paragraph on each measure, ending with the one to report."""
        return list(self.record["recommendation"]["paragraphs"])

    def setting(self) -> list[str]:
        """What was simulated, in a paragraph or two."""
        first, *rest = self.record["setting"]
        return [f"{first} {self.record['basis']}", *rest]

    def _grid(self, column: str, sign: str = "") -> pd.DataFrame:
        groups = self.groups
        if (sums := self.combinations) is not None:
            groups = pd.concat([groups, sums.assign(group="combination " + sums["combination"])])
        groups["cell"] = _with_error(groups[column], groups[f"{column}_mcse"], sign)
        order = {"index": groups["group"].unique(), "columns": groups["measure"].unique()}
        grid = groups.pivot(index="group", columns="measure", values="cell").reindex(**order)
        return grid.rename_axis(index=None, columns=None)

    def summary(self) -> Summary:
        model, level, fits = self.record["model"], self.record["settings"]["level"], self.fits
        blocks: list[Block] = [self.headline(), *self.setting()]
        blocks += [
            "Relative bias in %, with its Monte Carlo error:",
            self._grid("relative_bias", "+"),
        ]
        if level is not None:
            blocks += [f"Coverage of {100 * level:g}% intervals, in %:", self._grid("coverage")]
        shares = {"at the boundary": "boundary", "negative": "negative", "not fitted": "failure"}
        cells = {
            label: _with_error(fits[f"{key}_share"], fits[f"{key}_share_mcse"])
            for label, key in shares.items()
        }
        blocks += ["Shares of fits, in %:", pd.DataFrame(cells, index=list(fits.index))]
        blocks += [f"Warning: {message}" for message in self.warnings]
        title = f"Calibration of a {model['title']} model: {model['formula']}"
        return Summary(title, blocks + self.recommendation())

    def discard_checkpoint(self) -> None:
        if self.checkpoint is not None:
            self.checkpoint.unlink(missing_ok=True)

    def save(self, folder: PathLike, *, xlsx: bool = False, latex: bool = False) -> Path:
        path = super().save(folder, xlsx=xlsx, latex=latex)
        self.discard_checkpoint()
        return path
