"""The mean or share of each finite area, from a survey's records."""

from bayes_sae.models.description import CENSUS, POPULATION, POPULATION_SIZE, Description

SURVEY_MEANS = Description(
    "survey-means",
    "Survey means",
    "an area-level model of finite populations, with variances that follow the mean (Sugasawa and "
    "Kubokawa 2016), one pooled unit dispersion and heavy tails",
    "SurveyMeans",
    flags=(POPULATION, CENSUS, POPULATION_SIZE),
    estimators={"adjusted": "adjusted maximum likelihood, after Li and Lahiri (2010)"},
    mse_sources={"": "Sugasawa and Kubokawa 2016"},
)
DESCRIPTIONS = (SURVEY_MEANS,)
