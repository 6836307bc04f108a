"""A user's PyMC distributions: read from text, written as text, and checked against a range."""

import ast
import inspect
from typing import Any

import numpy as np
import pymc as pm
from pytensor.compile.mode import Mode
from pytensor.tensor.variable import TensorVariable

from bayes_sae.core.errors import InputError, did_you_mean

_INTERPRETED = Mode("py", None)
_KINDS: dict[str, Any] = {
    name: kind
    for name in (*pm.distributions.continuous.__all__, "MvNormal", "MvStudentT")
    if inspect.isclass(kind := getattr(pm, name, None))
}
#: PyMC holds some parameters in another form than ``dist`` takes them.
_AS_GIVEN: dict[str, Any] = {
    "HalfNormal": lambda loc, sigma: {"sigma": sigma},
    "Exponential": lambda scale: {"scale": scale},
    "Gamma": lambda alpha, scale: {"alpha": alpha, "beta": 1 / scale},
    "Wald": lambda mu, lam, alpha: {"mu": mu, "lam": lam, "alpha": alpha},
}


def value_of(tensor: Any) -> np.ndarray:
    return np.asarray(tensor.eval(mode=_INTERPRETED))


def _parse(text: str, name: str) -> Any:
    """A call such as ``Normal(0, sigma=[1, 2])``. Only its numbers are read; nothing is run."""
    try:
        call: Any = ast.parse(text.strip(), mode="eval").body
        kind = ast.unparse(call.func).removeprefix("pm.").removesuffix(".dist")
        arguments = [np.array(ast.literal_eval(item), dtype=float) for item in call.args]
        keywords = {k.arg: np.array(ast.literal_eval(k.value), dtype=float) for k in call.keywords}
    except (SyntaxError, ValueError, TypeError, AttributeError):
        raise InputError(
            f"Cannot read the prior {text!r} of {name}. Write a PyMC distribution, "
            "as in 'HalfNormal(2)' or 'Normal(0, sigma=[10, 1])'."
        ) from None
    if kind not in _KINDS:
        raise InputError(
            f"PyMC has no continuous distribution {kind!r}.{did_you_mean(kind, _KINDS)}"
        )
    taken = list(inspect.signature(_KINDS[kind].dist).parameters)
    try:
        if set(keywords) <= set(taken):
            return _KINDS[kind].dist(*arguments, **keywords)
    except (TypeError, ValueError):
        pass
    listed = ", ".join(item for item in taken if item not in ("args", "kwargs"))
    raise InputError(f"Cannot read the prior {text!r} of {name}. {kind} takes {listed}.")


def read(given: Any, name: str) -> Any:
    """A continuous distribution that belongs to no model, and whose parameters are numbers."""
    found = _parse(given, name) if isinstance(given, str) else given
    op = found.owner.op if isinstance(found, TensorVariable) and found.owner else None
    if not hasattr(op, "ndim_supp") or not found.dtype.startswith("float"):
        raise InputError(
            f"The prior of {name} must be a continuous PyMC distribution, such as "
            "pm.HalfNormal.dist(2), or that as text."
        )
    if found.name is not None:
        raise InputError(f"The prior of {name} is a variable of another model. Use .dist(...).")
    return found


def _rounded(value: Any) -> Any:
    """PyMC holds some numbers in single precision, whose last digits are noise."""
    digits = 7 if np.asarray(value).dtype == np.float32 else 12
    return np.vectorize(lambda number: float(f"{number:.{digits}g}"))(value).tolist()


def spell(distribution: Any) -> str:
    """The text that ``read`` turns back into the distribution, if it is a usual one."""
    op, values = distribution.owner.op, None
    kind = next(
        (name for name, kind in _KINDS.items() if type(op) is getattr(kind, "rv_type", None)), None
    )
    if kind is not None:
        parameters = [value_of(item).squeeze() for item in op.dist_params(distribution.owner)]
        names = list(inspect.signature(_KINDS[kind].logp).parameters)[1:]
        values = dict(zip(names, parameters, strict=False))
        values = _AS_GIVEN[kind](*parameters) if kind in _AS_GIVEN else values
        texts = (
            f"{key}={_rounded(value)}" for key, value in values.items() if np.isfinite(value).any()
        )
        return f"{kind}({', '.join(texts)})"
    from pymc.printing import str_for_dist

    return str(str_for_dist(distribution))


def allows(distribution: Any, values: Any, name: str) -> Any:
    """Which of these ``values`` the distribution gives any density to."""
    try:
        with np.errstate(all="ignore"):
            points = np.reshape(values, (-1, *[1] * distribution.ndim))
            logs = value_of(pm.logp(distribution, points))
    except ValueError as error:
        raise InputError(f"The prior of {name} is not a valid distribution: {error}.") from None
    return (logs > -np.inf).reshape(len(points), -1).any(axis=1)
