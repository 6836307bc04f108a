"""Empirical Bayes beside full Bayes, and simulation that shows which error bar to trust.

Names load on first use, so that the command starts quickly.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from comparisons import plots
    from comparisons.calibration.measures import Measure, Outcome, Trial
    from comparisons.calibration.ranks import RankCheck, check_ranks
    from comparisons.calibration.run import calibrate
    from comparisons.calibration.study import Study
    from comparisons.comparing import compare
    from comparisons.comparison import Comparison
    from comparisons.papers import reproduce
    from comparisons.papers.reproduction import Reproduction
    from comparisons.result import load

__all__ = [
    "Comparison",
    "Measure",
    "Outcome",
    "RankCheck",
    "Reproduction",
    "Study",
    "Trial",
    "calibrate",
    "check_ranks",
    "compare",
    "load",
    "plots",
    "reproduce",
]

_HOMES = {
    "Comparison": "comparison",
    "Measure": "calibration.measures",
    "Outcome": "calibration.measures",
    "RankCheck": "calibration.ranks",
    "Reproduction": "papers.reproduction",
    "Study": "calibration.study",
    "Trial": "calibration.measures",
    "calibrate": "calibration.run",
    "check_ranks": "calibration.ranks",
    "compare": "comparing",
    "load": "result",
    "reproduce": "papers",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"comparisons.{_HOMES[name]}"), name)
    if name in __all__:
        return import_module(f"comparisons.{name}")
    raise AttributeError(f"module 'comparisons' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
