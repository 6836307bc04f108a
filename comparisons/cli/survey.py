"""The flags that describe a survey's design, and the command that gives its direct estimates."""

import shlex
import sys
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any

import typer

import bayes_sae
from bayes_sae.core.errors import DataWarning, InputError, choose, collecting, warn
from comparisons.cli import terminal
from comparisons.cli.flags import OutputFlags, Text, Texts, expand_flags, panel
from comparisons.cli.reading import FileFlags, Reader

_design, _estimate = panel("Survey design"), panel("Estimate")
_MOST_ROWS = 60


@dataclass(frozen=True)
class DesignFlags:
    """The keywords of ``bayes_sae.Survey``."""

    weights: Annotated[
        Text, _design("Sampling weights. The file then holds one row a unit.", metavar="COLUMN")
    ] = None
    strata: Annotated[Text, _design("Strata.", metavar="COLUMN")] = None
    psu: Annotated[Texts, _design("Clusters. Repeat it for two stages.", metavar="COLUMN")] = None
    fpc: Annotated[
        Texts, _design("Population counts of clusters. Repeat it for two stages.", metavar="COLUMN")
    ] = None
    lonely_psu: Annotated[
        Text,
        _design(
            "For a stratum with one PSU: remove, certainty, adjust or average.", metavar="NAME"
        ),
    ] = None
    replicate_weights: Annotated[
        Texts, _design("A pattern such as 'repw*', or each column in turn.", metavar="COLUMNS")
    ] = None
    replicate_type: Annotated[
        Text, _design("brr, fay, jackknife, bootstrap or successive-difference.", metavar="NAME")
    ] = None
    fay_rho: Annotated[float | None, _design("Fay's coefficient, such as 0.5.")] = None
    replicate_scale: Annotated[
        list[float] | None, _design("The multiplier of squared differences: one, or one each.")
    ] = None
    replicate_centre: Annotated[
        Text, _design("Differences are from: full (the default), or mean.", metavar="NAME")
    ] = None

    def read(self, reader: Reader, path: str) -> Any:
        """The main file: a table, or a survey of which --where picks a subgroup."""
        if not any(vars(self).values()):
            return reader.read(path, main=True)
        lists = (*(self.psu or ()), *(self.fpc or ()), *(self.replicate_weights or ()))
        names = (self.weights, self.strata, *lists, *",".join(lists).split(","))
        reader = replace(reader, spared=tuple(filter(None, names)))
        return self.apply(reader.read(path, main=True, whole=True), reader.flags.where)

    def apply(self, table: Any, where: str | None = None) -> Any:
        """The table as a survey, or as it is if no design was given; and then the rows picked."""
        if where is None:
            return self._survey(table)
        from bayes_sae.tables.selection import Condition

        try:
            whole = self._survey(self._in_design(table, where))
        except InputError as error:
            if isinstance(table, bayes_sae.Survey):
                raise
            # The file may stack several surveys, such as years, that are no one design.
            alone = self._survey(Condition(where).select(table))
            warn(
                f"The rows that --where leaves out do not fit the design. {error} So the rows "
                "picked were taken as a whole survey. If they are a subgroup of one, the variances "
                "may be far too small.",
                DataWarning,
            )
            return alone
        survey = isinstance(whole, bayes_sae.Survey)
        return whole.subset(where) if survey else Condition(where).select(whole)

    def _in_design(self, table: Any, where: str) -> Any:
        """A row that has no weight and is not picked was no part of this sample."""
        from bayes_sae.tables.frames import find_column
        from bayes_sae.tables.selection import Condition

        if self.weights is None or isinstance(table, bayes_sae.Survey):
            return table
        weighted = table[find_column(table, self.weights, "weights=")].notna()
        if weighted.all():
            return table
        with collecting(silent=True):
            return table[weighted | Condition(where).holds(table)].reset_index(drop=True)

    def _survey(self, table: Any) -> Any:
        given = {name: value for name, value in vars(self).items() if value not in (None, [])}
        if not given:
            return table
        usual = {}
        if isinstance(table, bayes_sae.Survey):  # a bundled example, whose design the flags amend
            table, usual = table.data, {key: item for key, item in table.settings.items() if item}
        if "weights" not in usual | given:
            raise InputError("A survey's design needs its sampling weights: add --weights COLUMN.")
        for name in {"psu", "fpc", "replicate_weights"} & set(given):
            names = [part for typed in given[name] for part in _split(typed, table.columns)]
            given[name] = names[0] if len(names) == 1 else names
        return bayes_sae.Survey(table, **usual | given)


def _split(typed: str, columns: Any) -> list[str]:
    """Names with commas between, unless it is one name or a pattern that counts with ``{1,2}``."""
    return [typed] if typed in columns or "{" in typed else typed.split(",")


@expand_flags
def direct(
    context: typer.Context,
    design: DesignFlags,
    files: FileFlags,
    file: Annotated[
        Text, typer.Argument(help="The survey's records, one row a unit.", show_default=False)
    ] = None,
    example: Annotated[Text, _estimate("Bundled records: schools.", metavar="NAME")] = None,
    variable: Annotated[
        Texts, _estimate("A column, or such as 'I(x < 8)'. Repeatable.", metavar="COLUMN")
    ] = None,
    area: Annotated[
        Texts, _estimate("The areas' labels; repeat to cross. By default, all.", metavar="COLUMN")
    ] = None,
    statistic: Annotated[
        str, _estimate("mean (the default; a share for 0 and 1), or total.", metavar="NAME")
    ] = "mean",
    out: Annotated[
        Path | None, panel("Output")("The folder for direct.csv.", metavar="DIR")
    ] = None,
) -> None:
    """Estimate each area from its own records, with the variance that the design gives."""
    with terminal.running(OutputFlags(out), "direct", ["direct.csv"]) as said:
        from bayes_sae import datasets

        if (file is None) == (example is None):
            raise InputError("Give one source of records: a file, or --example schools.")
        if file is None:
            surveys = {name: item for name, item in datasets.EXAMPLES.items() if item.design}
            usual = choose(example, surveys, "survey example").arguments()
            records, area = usual["data"], area or [usual["area"]]
            variable = variable or [usual["formula"].partition("~")[0].strip()]
        needed = {"--variable": variable or None, "--weights": design.weights or example}
        if None in needed.values():
            missing = ", ".join(flag for flag, value in needed.items() if value is None)
            raise InputError(f"Direct estimates need {missing}. See --help for an example.")
        if file is None:
            survey = design.apply(records, files.where)
        else:
            first, others = area[0] if area else None, tuple(area[1:] if area else ())
            survey = design.read(Reader(files, [file], first, labels=others), file)
        asked = {"variable": _one_or_all(variable), "area": _one_or_all(area)}
        table = survey.direct(**asked, statistic=statistic)
        record = {
            "settings": asked | {"statistic": statistic},
            "survey": survey.settings,
            "notes": [survey.describe()],
            "warnings": list(said),
            "command": shlex.join(["bayes-sae", *context.obj]) if context.obj else None,
        }
        _finish(table, record, out)


def _one_or_all(names: Any) -> Any:
    return names[0] if names and len(names) == 1 else names or None


def _finish(table: Any, record: dict[str, Any], out: Path | None) -> None:
    """Save the table, then print it."""
    from bayes_sae.core.display import Summary, printable
    from comparisons.storage import summary

    if out is not None:
        contents = summary.Contents("direct", record, {"direct": table.reset_index()}, table.index)
        summary.write(out, contents, {})
    asked = {
        name: " and ".join(value) if isinstance(value, list) else value
        for name, value in record["settings"].items()
    }
    by = f" by {asked['area']}" if asked["area"] else ""
    title = f"Direct estimates: the {asked['statistic']} of {asked['variable']}{by}"
    more = f"The first {_MOST_ROWS} of {len(table):,} areas." * (len(table) > _MOST_ROWS)
    shown = table.head(_MOST_ROWS).drop(columns="adjusted_variance")
    shown = shown.rename_axis(index=[None] * shown.index.nlevels)
    print(Summary(title, [*record["notes"], shown, more]), flush=True)
    for warning in record["warnings"]:
        print(f"\nWarning: {printable(warning)}", file=sys.stderr, flush=True)
    if out is None:
        print("\nNothing was saved. Add --out DIR for direct.csv.")
    else:
        print(f"\nThe table is at {printable(out / 'direct.csv')}")


def add_commands(app: typer.Typer) -> None:
    """Add the commands that need a survey."""
    examples = [
        "Examples:",
        "bayes-sae direct --example schools",
        "bayes-sae direct records.csv --variable income --area county --weights w "
        "--strata region --psu village --out direct",
    ]
    app.command(epilog="\n\n".join(examples))(direct)
