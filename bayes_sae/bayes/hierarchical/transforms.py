"""Changes of variable under which the posterior is about standard normal.

Each is exact, however rough the centre and the scale that it is given.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform

#: Each link, its inverse, and the log of the inverse's slope.
_LINKS: dict[str, tuple[Callable[[Any], Any], ...]] = {
    "identity": (lambda x: x, lambda x: x, lambda x: 0 * x),
    "log": (pt.log, pt.exp, lambda x: x),
    "logit": (
        lambda x: pt.log(x / (1 - x)),
        pt.sigmoid,
        lambda x: -pt.softplus(x) - pt.softplus(-x),
    ),
}


#: From a model's working scale to its targets.
BACK: dict[str, Callable[[Any], Any]] = {
    "log": pt.exp,
    "logit": pt.sigmoid,
    "arcsine": lambda x: pt.sin(pt.clip(x, 0, np.pi / 2)) ** 2,
}


def rough(values: Any) -> Any:
    """Numbers for a transform, which PyMC does not allow to hold data."""
    return pt.constant(np.array(values, dtype=float, order="C"))


class Standardised(Transform):
    """link(x) = centre + scale·z. ``place`` gives both from the distribution's own parameters."""

    name = "standardised"

    def __init__(self, place: Callable[..., tuple[Any, Any]], link: str = "identity") -> None:
        self._place, (self._link, self._back, self._log_slope) = place, _LINKS[link]

    def _at(self, inputs: tuple[Any, ...]) -> tuple[Any, Any]:
        return self._place(*inputs[2:])  # a generator and a size come first

    def forward(self, value: Any, *inputs: Any) -> Any:
        centre, scale = self._at(inputs)
        return (self._link(value) - centre) / scale

    def backward(self, value: Any, *inputs: Any) -> Any:
        centre, scale = self._at(inputs)
        return self._back(centre + scale * value)

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        centre, scale = self._at(inputs)
        return pt.log(scale) + self._log_slope(centre + scale * value)


def given_data(sd: Any, precision: Any, pull: Any = 0.0) -> tuple[Any, Any]:
    """The mean and standard deviation of a normal effect whose data have this ``precision``, and
    whose residual times it is ``pull``. This removes the funnel in large areas and in small ones.
    """
    variance = sd**2 / (1 + sd**2 * precision)
    return variance * pull, pt.sqrt(variance)


class Whitened(Transform):
    """x = origin + axes·z, where ``log_size`` is each coordinate's share of log|axes|."""

    name = "whitened"

    def __init__(self, origin: Any, axes: Any, inverse: Any, log_size: Any) -> None:
        self._origin, self._axes, self._inverse, self._log_size = origin, axes, inverse, log_size

    def forward(self, value: Any, *inputs: Any) -> Any:
        return (self._inverse * (value - self._origin)[..., None, :]).sum(axis=-1)

    def backward(self, value: Any, *inputs: Any) -> Any:
        return self._origin + (self._axes * value[..., None, :]).sum(axis=-1)

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return 0 * value + self._log_size
