"""Area-level models in which each area has several estimates: of responses, or of covariates."""

from bayes_sae.models.description import (
    CENSUS,
    POPULATION,
    POPULATION_SIZE,
    Description,
    Flag,
)

MULTIVARIATE = Description(
    "multivariate-fay-herriot",
    "Multivariate Fay-Herriot",
    "an area-level model of several responses with correlated effects (Fay 1987)",
    "MultivariateFayHerriot",
    flags=(
        Flag("variance", "Sampling variances."),
        Flag("se", "Standard errors."),
        Flag("covariance", "Sampling covariances, with commas between: of 12, 13, 23.", "COLUMNS"),
        Flag("smoothing", "Of the variances: moderated, smoothed or none.", "NAME"),
        POPULATION,
        CENSUS,
        POPULATION_SIZE,
    ),
    implied_by=("covariance",),
    mse_sources={"": "Benavent and Morales 2016"},
    references={
        "Fay 1987": (
            "Fay, R. E. (1987). Application of multivariate regression to small domain estimation. "
            "In Small Area Statistics, 91–102. Wiley."
        ),
        "Benavent and Morales 2016": (
            "Benavent, R. and Morales, D. (2016). Multivariate Fay-Herriot models for small area "
            "estimation. Computational Statistics and Data Analysis 94, 372–390."
        ),
    },
)
DESCRIPTIONS = (MULTIVARIATE,)
