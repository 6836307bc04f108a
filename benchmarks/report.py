"""Markdown tables, printed row by row."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class Row:
    cells: Sequence[str]
    met: bool = True


def duration(seconds: float) -> str:
    value, unit = (1000 * seconds, "ms") if seconds < 1 else (seconds, "s")
    return f"{value:,.{int(value < 10)}f} {unit}"


def show(title: str, columns: Sequence[str], rows: Iterable[Row]) -> int:
    """Print a table, and return how many of its rows missed their target."""
    print(f"\n## {title}\n\n| {' | '.join(columns)} |\n|{'---|' * len(columns)}")
    missed = 0
    for row in rows:
        cells = [*row.cells, *[""] * (len(columns) - len(row.cells))]
        if not row.met:
            cells[0] += " **(missed)**"
            missed += 1
        print(f"| {' | '.join(cells)} |", flush=True)
    return missed
