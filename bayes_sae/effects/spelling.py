"""Terms from text, as the command takes them: ``bym2``, ``ar1:common``, ``independent:region``."""

from typing import Any

from bayes_sae.core.errors import InputError, choose
from bayes_sae.effects import AR1, BYM2, SAR, Independent, RandomWalk, Term

_KINDS: dict[str, Any] = {
    "independent": Independent,
    "sar": SAR,
    "bym2": BYM2,
    "ar1": AR1,
    "random-walk": RandomWalk,
}


def _read(text: str, neighbours: Any) -> Term:
    name, _, rest = (part.strip() for part in text.partition(":"))
    kind = choose(name.lower().replace("_", "-"), _KINDS, "effect")
    if kind is Independent:
        return Independent(rest or None)
    options = [part for part in rest.split(":") if part]
    first = neighbours if kind in (SAR, BYM2) else options[:1] == ["common"]
    try:
        return kind(first, *map(float, options[first is True :]))
    except InputError:
        raise
    except (TypeError, ValueError):
        raise InputError(
            f"Cannot read the effect {text!r}. A series may be followed by ':common', and sar or "
            "ar1 by a fixed correlation, as in 'ar1:common:0.5'."
        ) from None


def read_terms(given: Any, neighbours: Any) -> list[Term]:
    """One term or several, each an object or its text. Text for a map uses ``neighbours``."""
    items = [] if given is None else list(given) if isinstance(given, list | tuple) else [given]
    if not items or not all(isinstance(item, str | Term) for item in items):
        raise InputError(
            "effects= (--effect) needs a list of terms, such as [effects.BYM2(neighbours), "
            f"effects.AR1()], or of their names: {', '.join(_KINDS)}."
        )
    return [_read(item, neighbours) if isinstance(item, str) else item for item in items]
