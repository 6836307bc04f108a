"""What models share whose target is an average over a census: reading it, and reducing it."""

from bayes_sae.models.description import Flag
from bayes_sae.models.unit_level import CLUSTER, CLUSTER_REFERENCES

FLAGS = (
    Flag("census", "One row per population unit.", "LARGE-TABLE"),
    Flag("census_count", "The number of units that each row of --census stands for."),
    Flag("census_weight", "What each unit counts for, such as its household's size."),
    CLUSTER,
)
PENALISED = {"penalised": "maximum penalised likelihood (Chung and others 2013)"}
REFERENCES = {
    **CLUSTER_REFERENCES,
    "Chung and others 2013": (
        "Chung, Y., Rabe-Hesketh, S., Dorie, V., Gelman, A. and Liu, J. (2013). A nondegenerate "
        "penalized likelihood estimator for variance parameters in multilevel models. "
        "Psychometrika 78, 685–709."
    ),
}
