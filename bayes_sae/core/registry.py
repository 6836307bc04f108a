"""Behaviour that is found from a model's class."""

from collections.abc import Mapping
from importlib import import_module
from typing import Generic, TypeVar

from bayes_sae.core.errors import InputError

Entry = TypeVar("Entry")


class Registry(Generic[Entry]):
    """One entry for each class, which its subclasses inherit.

    The entry is kept on the class itself, so that a model defined in a notebook takes its fits
    along to worker processes.
    """

    def __init__(self, package: str) -> None:
        self._package, self._attribute = package, f"_{package}_family"
        self._built_in: Mapping[str, str] = {}

    def on_first_use(self, built_in: Mapping[str, str]) -> None:
        """For each package of models, name the package that registers them when it is imported.

        A program then pays for loading only the families that it fits.
        """
        self._built_in = built_in

    def _load(self, model_class: type) -> None:
        for ancestor in model_class.__mro__:
            if home := self._built_in.get(ancestor.__module__.rpartition(".")[0]):
                import_module(home)

    def register(self, model_class: type, family: Entry) -> None:
        """Say how to fit ``model_class`` and its subclasses."""
        self._load(model_class)  # so that nothing built in replaces this later
        setattr(model_class, self._attribute, family)

    def shares(self, model: object, model_class: type) -> bool:
        """Whether the model is fitted as ``model_class`` is, and not in a way of its own."""
        return self.of(model) is getattr(model_class, self._attribute, None)

    def of(self, model: object) -> Entry:
        self._load(type(model))
        if not hasattr(model, self._attribute):
            name = type(model).__name__
            raise InputError(
                f"No fit is registered for {name}. Call {self._package}.register({name}, "
                f"{self._package}.Family(...))."
            )
        return getattr(model, self._attribute)
