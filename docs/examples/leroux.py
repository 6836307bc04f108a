"""A term of your own: the conditional autoregression of Leroux, Lei and Breslow (2000).

Its precision is Q = (1 − λ)·I + λ·L, where L is the map's Laplacian. At λ = 0 the areas are
independent, and as λ nears 1 each effect follows the mean of its neighbours'.

A term only states Q as a weighted sum of sparse matrices. Every likelihood, both sides and both
engines follow from that. Run this file for an example.
"""

from scipy import sparse

import bayes_sae
import comparisons
from bayes_sae import effects


class Leroux(effects.Term):
    variance = "spatial_variance"
    shape = effects.Shape("spatial_dependence", low=0, high=0.999)

    def __init__(self, neighbours):
        self.neighbours = neighbours

    def lay_out(self, layout):
        self.levels, links = layout.map(self.neighbours)
        laplacian = sparse.diags_array(links.sum(axis=1)) - links
        self.matrices = [sparse.eye_array(links.shape[0]), laplacian]

    def weights(self, dependence):
        return [1 - dependence, dependence]


if __name__ == "__main__":
    model = bayes_sae.AreaMixed(
        "sids74 ~ 1",
        bayes_sae.datasets.load("sids"),
        exposure="births74",
        area="county",
        effects=[Leroux(bayes_sae.datasets.load("sids_neighbours"))],
    )
    print(comparisons.compare(model, engine="exact", seed=1))
