"""Empirical Bayes: variance estimators, predictors, MSEs, resampling and intervals."""

from frequentist.result import Fit, fit

__all__ = ["Fit", "fit"]
