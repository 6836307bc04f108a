"""The parts of the manual that come from the code. Run this file to renew the table."""

import pkgutil
import re
from pathlib import Path

from bayes_sae.models import DESCRIPTIONS

DOCS = Path(__file__).resolve().parent
_FEATURES = ("population", "census", "neighbours", "time", "transform", "cluster", "suppressed")
_TABLE = re.compile(r"(?<=<!-- generated -->\n)(\|.*\n)*")
#: The classes whose members the site lists.
_RESULTS = ("Fit", "BatchFit", "Posterior", "Comparison", "Study", "Publication", "Survey", "Term")


def support_table() -> str:
    rows = [["Model", *(f"`{name}`" for name in _FEATURES)], ["---"] * (1 + len(_FEATURES))]
    for model in DESCRIPTIONS.values():
        rows.append(
            [f"`{model.constructor}`", *("✓" * (name in model.keywords) for name in _FEATURES)]
        )
    return "".join(f"|{'|'.join(row)}|\n" for row in rows)


def renewed(page: str) -> str:
    return _TABLE.sub(support_table(), page, count=1)


def listed_names() -> list[str]:
    """The dotted names in the first column of api.md, each under its package's heading."""
    names = []
    for section in (DOCS / "api.md").read_text(encoding="utf-8").split("\n## ")[1:]:
        package, *lines = section.splitlines()
        cells = " ".join(line.split("|")[1] for line in lines if line.startswith("|"))
        names += [f"{package}.{name}" for name in re.findall(r"`([\w.]+)`", cells)]
    return names


def docstrings() -> str:
    """What the site adds to api.md."""
    blocks = ["\n## In full\n"]
    for name in listed_names():
        option = "members: false"
        if name.rpartition(".")[2] in _RESULTS:
            option = "inherited_members: true"
        elif not isinstance(pkgutil.resolve_name(name), type):
            option = "show_submodules: false"
        blocks.append(f"::: {name}\n    options:\n      {option}\n")
    return "\n".join(blocks)


if __name__ == "__main__":
    page = DOCS / "choosing.md"
    page.write_text(renewed(page.read_text(encoding="utf-8")), encoding="utf-8")
