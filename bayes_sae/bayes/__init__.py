"""Full Bayes. Each family's package registers its priors and its two engines."""

from bayes_sae.bayes.family import FAMILIES

FAMILIES.on_first_use(
    {
        "bayes_sae.models.counts": "bayes_sae.bayes.counts",
        "bayes_sae.models.fay_herriot": "bayes_sae.bayes.fay_herriot",
        "bayes_sae.models.logistic": "bayes_sae.bayes.logistic",
        "bayes_sae.models.means": "bayes_sae.bayes.means",
        "bayes_sae.models.multivariate": "bayes_sae.bayes.multivariate",
        "bayes_sae.models.mixed": "bayes_sae.bayes.mixed",
        "bayes_sae.models.poverty": "bayes_sae.bayes.poverty",
        "bayes_sae.models.unit_level": "bayes_sae.bayes.unit_level",
    }
)
