"""What the command prints, and how it ends."""

import shlex
import sys
from collections.abc import Iterator
from concurrent.futures import BrokenExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, NoReturn, cast

import typer

from bayes_sae.core.errors import InputError, collecting
from comparisons.cli.flags import OutputFlags
from comparisons.storage import folders

if TYPE_CHECKING:
    from bayes_sae.core.display import Block
    from comparisons.comparison.result import Comparison
    from comparisons.publication.result import Publication
    from comparisons.results.result import Result

_BRIEF_ROWS, _LABEL_WIDTH = 10, 24
_HEADINGS = {
    "direct": "direct",
    "eb_estimate": "EB",
    "hb_estimate": "Bayes",
    "mse": "MSE",
    "conditional_mse": "cond. MSE",
    "posterior_variance": "post. var.",
    "variance_ratio": "var./MSE",
}


def stop(message: str, status: int) -> NoReturn:
    from bayes_sae.core.display import printable

    lines = "\n  ".join(map(printable, message.split("\n")))
    print(f"bayes-sae: {lines}", file=sys.stderr)
    raise typer.Exit(status)


def show_warnings(messages: list[str]) -> None:
    from bayes_sae.core.display import printable

    for text in messages:
        print(f"Warning: {printable(text)}\n", file=sys.stderr)


@contextmanager
def running(output: OutputFlags, kind: str, files: list[str]) -> Iterator[list[str]]:
    """Check the folder before the work starts, collect warnings, and turn failures into a line."""
    messages: list[str] = []
    try:
        if output.out is not None:
            extras = ["results.xlsx"] * output.xlsx + ["results.tex"] * output.latex
            folders.claim(
                output.out, kind, [folders.index_of(kind), "report.html", *files, *extras]
            )
        elif output.xlsx or output.latex:
            raise InputError("--xlsx and --latex need a folder: add --out.")
        with collecting(silent=True) as messages:
            yield messages
    except InputError as error:
        show_warnings(messages)  # They often hold the cause, such as a symbol read as missing.
        stop(str(error), 2)
    except BrokenPipeError:
        raise
    except (OSError, MemoryError, BrokenExecutor) as error:
        stop(f"{str(error) or 'Out of memory'}. Any earlier result is unchanged.", 1)
    except KeyboardInterrupt:
        stop("Interrupted. Run the same command again to resume a study that has --out.", 130)


def _areas(comparison: "Comparison", most: int | None) -> list["Block"]:
    import numpy as np

    from bayes_sae.core.errors import label_text

    table, title = comparison.table, "Estimates and their errors:"
    if most is not None and len(table) > most:
        title = f"The {most} of {len(table):,} areas whose errors differ most (--all prints all):"
        ratios = table["variance_ratio"].where(table["variance_ratio"] > 0)
        table = table.iloc[np.argsort(-np.abs(np.log(ratios.to_numpy())))[:most]]
    labels = [_shorten(label_text(label)) for label in table.index]
    shown = table[list(_HEADINGS)].rename(columns=_HEADINGS).set_axis(labels)
    return [title, shown.rename_axis(columns="area")]


def _brief(comparison: "Comparison") -> list["Block"]:
    """The verdict, the parameters and the areas that matter most."""
    import pandas as pd

    from comparisons.report import tables, verdicts

    columns = tables.parameters(comparison.record).columns
    headers = ["EB", "s.e.", "Bayes", *(column.header for column in columns[4:])]
    cells = {header: column.cells for header, column in zip(headers, columns[1:], strict=False)}
    verdict: Block = "For a verdict on which error bar holds, add --calibrate."
    if comparison.study is not None:
        verdict = comparison.study.headline()
    return [
        verdict,
        "The table's recommended_ columns hold that measure."
        * ("recommended_estimate" in comparison.table),
        *(note for note in comparison.record["model"]["notes"] if note.startswith("The target is")),
        *(comparison.findings()[:1] if "tails" in comparison.posterior.departures else ()),
        f"{comparison.record['model']['size']} {verdicts.headline(comparison.table)}",
        pd.DataFrame(cells, columns[0].cells),
        *_areas(comparison, _BRIEF_ROWS),
        *comparison.further_tables(),
    ]


def _shorten(label: str) -> str:
    return label if len(label) <= _LABEL_WIDTH else f"{label[: _LABEL_WIDTH - 3]}..."


def finish(
    result: "Result",
    output: OutputFlags,
    arguments: list[str] | None,
    messages: list[str],
    *,
    everything: bool = False,
) -> None:
    """Save the result with the command that repeats it, then print it."""
    from bayes_sae.core.display import Summary, printable
    from comparisons.report import verdicts

    words = list(arguments or [])
    if not any(word.split("=")[0] == "--seed" for word in words):
        words += ["--seed", str(result.seed)]
    result.record["command"] = shlex.join(["bayes-sae", *words]) if arguments else None
    result.record["warnings"] = list(dict.fromkeys([*messages, *result.warnings]))
    said = result.warnings
    if output.out is not None:
        result.save(output.out, xlsx=output.xlsx, latex=output.latex)
        said = list(dict.fromkeys([*verdicts.warnings(result), *messages]))  # saving may add some

    summary, warnings = result.summary(), [f"Warning: {text}" for text in said]
    blocks = [
        block for block in summary.blocks if not (isinstance(block, str) and block in warnings)
    ]
    if result.kind == "comparison":
        comparison = cast("Comparison", result)
        blocks = [*blocks, *_areas(comparison, None)] if everything else _brief(comparison)
    print(Summary(summary.title_text, blocks), flush=True)
    for warning in warnings:
        print(f"\n{printable(warning)}", file=sys.stderr, flush=True)
    if output.out is not None:
        print(f"\nThe report is at {printable(output.out / 'report.html')}")
    else:
        print("\nNothing was saved. Add --out DIR for the tables and the report.")


def finish_release(
    release: "Publication", out: Path | None, arguments: list[str] | None, messages: list[str]
) -> None:
    """Save a release, then print it. The terminal has every warning in full, as the details do."""
    from bayes_sae.core.display import Summary, printable
    from comparisons.publication.wording import NOT_FOR_RELEASE

    release.record["command"] = shlex.join(["bayes-sae", *arguments]) if arguments else None
    if out is not None:
        release.save(out)
    summary = release.summary()
    blocks = summary.blocks[: len(summary.blocks) - len(release.warnings)]
    print(Summary(summary.title_text, blocks), end="\n\n", flush=True)
    show_warnings(messages)
    if out is None:
        print("Nothing was saved. Add --out DIR for the table, the workbook and the page.")
    else:
        print(f"{NOT_FOR_RELEASE}\nThe release is at {printable(out / 'report.html')}")
