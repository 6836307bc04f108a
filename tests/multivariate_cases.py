"""Tables of several responses and of noisy covariates, and dense algebra to check them by."""

from itertools import combinations

import numpy as np
import pandas as pd
from scipy import linalg

from bayes_sae import FayHerriot, MultivariateFayHerriot


def table(areas=30, size=2, seed=1, correlation=0.6, gaps=True):
    """Odd responses have the covariate x. With gaps, area 0 lacks all, and 1 the first."""
    rng = np.random.default_rng(seed)
    deviations = np.sqrt(rng.uniform(0.3, 1.2, (areas, size)))
    sampling = (0.7 * np.eye(size) + 0.3) * deviations[:, :, None] * deviations[:, None]
    effects = (1 - correlation) * np.eye(size) + correlation
    noise = np.linalg.cholesky(sampling + effects) @ rng.normal(size=(areas, size, 1))
    frame = pd.DataFrame({"x": rng.normal(size=areas)})
    for j in range(size):
        frame[f"y{j + 1}"] = j + (j % 2 == 0) * frame["x"] + noise[:, j, 0]
        frame[f"D{j + 1}"] = sampling[:, j, j]
    for i, j in combinations(range(size), 2):
        frame[f"C{i + 1}{j + 1}"] = sampling[:, i, j]
    if gaps:
        frame.loc[0, frame.columns.str.startswith("y")] = frame.loc[1, "y1"] = np.nan
    return frame


def several(frame):
    numbers = range(1, frame.columns.str.startswith("y").sum() + 1)
    return MultivariateFayHerriot(
        [f"y{j} ~ {'x' if j % 2 else 1}" for j in numbers],
        frame,
        variance=[f"D{j}" for j in numbers],
        covariance=[f"C{i}{j}" for i, j in combinations(numbers, 2)],
    )


class Dense:
    """The model of ``several`` at one covariance of the effects, with nothing in blocks."""

    def __init__(self, frame, covariance):
        numbers = range(1, len(covariance) + 1)
        responses = frame[[f"y{j}" for j in numbers]].to_numpy().ravel()
        rows = [row for _, row in frame.iterrows()]
        self.design = np.vstack(
            [linalg.block_diag(*([1, row.x] if j % 2 else [1] for j in numbers)) for row in rows]
        )
        sampling = linalg.block_diag(
            *(
                [
                    [row[f"D{i}" if i == j else f"C{min(i, j)}{max(i, j)}"] for j in numbers]
                    for i in numbers
                ]
                for row in rows
            )
        )
        self.seen, self.effects = ~np.isnan(responses), np.kron(np.eye(len(frame)), covariance)
        self.total = (self.effects + sampling)[np.ix_(self.seen, self.seen)]
        precision, seen_design = np.linalg.inv(self.total), self.design[self.seen]
        information = seen_design.T @ precision @ seen_design
        to_coefficients = np.linalg.solve(information, seen_design.T @ precision)
        self.projection = precision - precision @ seen_design @ to_coefficients
        self.gains = self.effects[:, self.seen] @ precision
        loadings, observed = self.design - self.gains @ seen_design, responses[self.seen]
        self.mean = (self.gains + loadings @ to_coefficients) @ observed
        self.errors = self.effects - self.gains @ self.effects[self.seen]
        self.errors += loadings @ np.linalg.solve(information, loadings.T)
        squares = observed @ self.projection @ observed
        self.profile = -(np.linalg.slogdet(self.total)[1] + squares) / 2
        self.restricted = self.profile - np.linalg.slogdet(information)[1] / 2


def noisy_table(areas=50, seed=1, noise=0.3):
    """The true x has variance 1 about z. Area 0 is unsampled, and area 1 has its x exactly."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"z": rng.normal(size=areas), "D": rng.uniform(0.5, 1.5, areas)})
    true = 5 + 0.5 * frame["z"] + rng.normal(size=areas)
    frame["C"] = noise * rng.uniform(0.2, 1.8, areas) * (frame.index != 1)
    frame["x"] = rng.normal(true, np.sqrt(frame["C"]))
    frame["y"] = rng.normal(1 + 1.5 * true - frame["z"], np.sqrt(1 + frame["D"]))
    frame.loc[0, "y"] = np.nan
    return frame


def noisy(frame, formula="y ~ x + z", **more):
    return FayHerriot(formula, frame, variance="D", covariate_variance={"x": "C"}, **more)
