"""Whether the census and the sample describe the same population."""

import numpy as np
import pandas as pd

from bayes_sae.core.arrays import BoolArray, FloatArray
from bayes_sae.core.errors import listing
from bayes_sae.models.census.sample import UnitSample
from bayes_sae.models.census.summary import CensusSummary
from bayes_sae.models.exhibits import Exhibit

#: A difference is reported once it is this many standard errors, and standard deviations.
_SURE, _LARGE = 4.0, 0.2
#: A standard deviation is reported once it is also this many times the other.
_TIMES = 1.5


def _rescaled(terms: FloatArray, shares: FloatArray, table: pd.DataFrame) -> BoolArray:
    """The terms whose spread in the census chance does not explain."""
    scores = terms - shares @ terms
    squares = scores**2 / (shares @ scores**2)
    error = np.sqrt(shares**2 @ (squares - 1) ** 2) / 2  # of the log standard deviation
    change = np.abs(np.log(np.maximum(table["census s.d. / sample s.d."].to_numpy(), 1e-300)))
    binary = ((terms == 0) | (terms == 1)).all(axis=0) & (table["census mean"] <= 1).to_numpy()
    return (change > np.maximum(_SURE * error, np.log(_TIMES))) & ~binary


def compare_covariates(sample: UnitSample, census: CensusSummary, weights: FloatArray) -> Exhibit:
    """Each term's mean and spread in the sample, beside the census's for the same mix of areas.

    ``weights`` make a sampled unit count for what it does in the census.
    """
    to_terms, shares = sample.design.from_user, weights / weights.sum()
    terms, count = sample.matrix, len(sample.labels)
    expected = (census.means[census.positions] @ to_terms)[sample.codes]
    mean, gaps = shares @ terms, terms - expected
    deviation, gap = np.sqrt(shares @ (terms - mean) ** 2), shares @ gaps
    # Areas hold whole clusters, so their scatter allows for clustering. Few areas need the units'.
    parts = shares[:, None] * (gaps - gap)
    by_area = np.array([np.bincount(sample.codes, column) for column in parts.T])
    variance = np.maximum((by_area**2).sum(axis=1) * count / (count - 1), (parts**2).sum(axis=0))
    mix = np.bincount(sample.codes, shares)
    overall = mix @ census.means[census.positions]
    squares = np.tensordot(mix, census.squares[census.positions], 1)
    covariance = to_terms.T @ (squares - np.outer(overall, overall)) @ to_terms

    varies = np.ptp(terms, axis=0) > 0
    deviation = np.where(varies, deviation, np.inf)
    table = pd.DataFrame(
        {
            "term": sample.formula.names,
            "sample mean": mean,
            "census mean": mean - gap,
            "difference in s.d.": gap / deviation,
            "z": gap / np.maximum(np.sqrt(variance), 1e-6 * deviation),
            "census s.d. / sample s.d.": np.sqrt(np.maximum(covariance.diagonal(), 0)) / deviation,
        }
    )[varies].reset_index(drop=True)
    apart = (table["z"].abs() > _SURE) & (table["difference in s.d."].abs() > _LARGE)
    warning = ""
    if apart.any():
        warning = (
            f"The sample and the census disagree on the mean of {listing(table['term'][apart])}, "
            f"by up to {table['difference in s.d.'][apart].abs().max():.2g} standard deviations. "
            "Unless the design favours such units, check that both use the same definitions, "
            "units and year: the estimates carry any such difference as a bias."
        )
    if (scaled := _rescaled(terms[:, varies], shares, table) & ~apart).any():
        ratios = table["census s.d. / sample s.d."][scaled]
        warning += (
            f"{' ' * bool(warning)}The sample and the census disagree on the spread of "
            f"{listing(table['term'][scaled])}: the census's standard deviation is "
            f"{' and '.join(f'{ratio:.2g}' for ratio in ratios)} times the sample's. Check that "
            "both use the same units, and look for a number that stands for a missing value."
        )
    return Exhibit(
        "covariates",
        "Covariates in the sample and in the census",
        "The model is fitted to the sample and applied to the census, so each term must mean the "
        "same in both. The census mean weighs the areas as the sample does, and z is the "
        "difference in standard errors.",
        table,
        warning=warning,
    )
