"""Rules for reading stored figures, which findings, plots and the report share."""

import pandas as pd
from scipy import special

from bayes_sae.core.errors import SaeWarning, warn


def threshold(count: int) -> float:
    """The multiple of its standard error that chance rarely exceeds in any of ``count`` looks."""
    return max(3.0, float(-special.ndtri(0.005 / max(count, 1))))


def matched_terms(table: pd.DataFrame, components: pd.DataFrame, column: str) -> pd.DataFrame:
    """The ``mse`` or ``conditional_mse`` in three parts, to match a posterior variance's."""
    prefix = column.removesuffix("mse")
    g2, g3 = components[f"{prefix}g2"], components[f"{prefix}g3"]
    return pd.DataFrame(
        {"sampling": table[column] - g2 - g3, "coefficients": g2, "hyperparameters": g3}
    )


def set_aside(what: str, error: Exception) -> str:
    """Warn that a check, a figure or a page failed. The tables do not wait on any of those."""
    message = (
        f"{what} failed ({type(error).__name__}: {error}), and is left out. The estimates and "
        "their errors are not affected."
    )
    warn(message, SaeWarning)
    return message
