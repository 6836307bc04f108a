"""What each model is, once: checked data, likelihood, each area's target, simulation."""

#: The name that the command knows each model by, and its class in ``bayes_sae``.
MODELS = {
    "fay-herriot": "FayHerriot",
    "poisson-gamma": "PoissonGamma",
    "binomial-beta": "BinomialBeta",
    "nested-error": "NestedError",
    "random-slope": "RandomSlope",
    "linear-mixed": "LinearMixed",
}
