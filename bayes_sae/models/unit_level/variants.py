"""A keyword that makes a constructor build one of its class's subclasses."""

import functools
import importlib
from collections.abc import Callable
from typing import Any, TypeVar

from bayes_sae.core.errors import InputError
from bayes_sae.models.base import Model

Kind = TypeVar("Kind", bound=type[Model])


def is_set(value: Any) -> bool:
    return value is not None and value is not False


def with_variant(module: str, name: str, *keywords: str) -> Callable[[Kind], Kind]:
    """Build the subclass ``name`` of ``module`` where any of the ``keywords`` is set.

    Fitting code is found from a model's class, so a model with further effects needs its own.
    """

    def decorate(parent: Any) -> Any:
        @functools.wraps(parent.__init__)  # which is where users and the command read the keywords
        def choose(kind: Any, *arguments: Any, **given: Any) -> Any:
            if chosen := [keyword for keyword in keywords if is_set(given.get(keyword))]:
                variant = getattr(importlib.import_module(module), name)
                if kind is not parent and not issubclass(kind, variant):
                    raise InputError(f"With {chosen[0]}=, subclass {module}.{name} instead.")
                kind = variant if kind is parent else kind
            return object.__new__(kind)

        parent.__new__ = staticmethod(choose)
        return parent

    return decorate


class Variant(Model):
    """A subclass that users build by its parent's name."""

    def code(self) -> str:
        own, parent = (
            f"bayes_sae.{x}(" for x in (type(self).__name__, self.description.constructor)
        )
        return super().code().replace(own, parent)
