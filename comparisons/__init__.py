"""Empirical Bayes beside full Bayes, and simulation that shows which error bar to trust.

Names load on first use, so that the command starts quickly.
"""

from typing import TYPE_CHECKING

from bayes_sae.core import imports as _imports

if TYPE_CHECKING:
    from comparisons import plots as plots
    from comparisons.calibration.ranks import RankCheck as RankCheck
    from comparisons.calibration.ranks import check_ranks as check_ranks
    from comparisons.calibration.run import calibrate as calibrate
    from comparisons.calibration.study import Study as Study
    from comparisons.calibration.trial import Measure as Measure
    from comparisons.calibration.trial import Outcome as Outcome
    from comparisons.calibration.trial import Trial as Trial
    from comparisons.calibration.user_pymc import PyMCMeasure as PyMCMeasure
    from comparisons.calibration.verdict import Verdict as Verdict
    from comparisons.choice.ranking import ModelRanking as ModelRanking
    from comparisons.choice.ranking import compare_models as compare_models
    from comparisons.choice.selection import Selection as Selection
    from comparisons.choice.selection import select as select
    from comparisons.comparison.result import Comparison as Comparison
    from comparisons.comparison.run import compare as compare
    from comparisons.loading import load as load
    from comparisons.papers import reproduce as reproduce
    from comparisons.papers.reproduction import Reproduction as Reproduction
    from comparisons.plans.run import publish as publish
    from comparisons.publication.result import Publication as Publication

_HOMES = {
    "Comparison": "comparisons.comparison.result",
    "Measure": "comparisons.calibration.trial",
    "ModelRanking": "comparisons.choice.ranking",
    "Outcome": "comparisons.calibration.trial",
    "Publication": "comparisons.publication.result",
    "PyMCMeasure": "comparisons.calibration.user_pymc",
    "RankCheck": "comparisons.calibration.ranks",
    "Reproduction": "comparisons.papers.reproduction",
    "Selection": "comparisons.choice.selection",
    "Study": "comparisons.calibration.study",
    "Trial": "comparisons.calibration.trial",
    "Verdict": "comparisons.calibration.verdict",
    "calibrate": "comparisons.calibration.run",
    "check_ranks": "comparisons.calibration.ranks",
    "compare": "comparisons.comparison.run",
    "compare_models": "comparisons.choice.ranking",
    "load": "comparisons.loading",
    "plots": "comparisons.plots",
    "publish": "comparisons.plans.run",
    "reproduce": "comparisons.papers",
    "select": "comparisons.choice.selection",
}
__all__ = [*_HOMES]
__getattr__ = _imports.on_first_use(__name__, _HOMES)


def __dir__() -> list[str]:
    return [*__all__]
