"""The files that a run reads: each is read once, and its digest and size are recorded."""

import os
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from bayes_sae.core.errors import collecting, warn
from comparisons.cli.reading import Reader
from comparisons.storage import folders
from comparisons.storage.records import InputRecord

#: The files that belong to a shapefile.
_COMPANIONS = (".dbf", ".prj")


@dataclass
class Shelf:
    """Tables that were read, by their path and by how they were read.

    Attributes:
        held_bytes: A census file up to this size is held for other models to use. A larger one is
            left for its model to read in pieces.
        messages: The warnings that were about reading.
    """

    held_bytes: int = 0
    messages: set[str] = field(default_factory=set)
    _tables: dict[str, tuple[Any, list[Any]]] = field(default_factory=dict)
    _inputs: dict[str, InputRecord] = field(default_factory=dict)

    def holds(self, path: str) -> bool:
        return os.path.isfile(path) and os.path.getsize(path) <= self.held_bytes

    def note(self, path: Any, rows: int | None = None) -> None:
        """Record a file, or standard input. Anything else, such as a bundled table, is ignored."""
        if not isinstance(path, str):
            return
        file = Path(path).expanduser()
        if path not in self._inputs and (rows is not None or file.is_file()):
            digest = folders.digest(file) if path != "-" and file.is_file() else None
            self._inputs[path] = InputRecord(path=path, sha256=digest, rows=None)
            for suffix in _COMPANIONS if file.suffix.lower() == ".shp" else ():
                self.note(str(file.with_suffix(suffix)))
        if rows is not None:
            self._inputs[path]["rows"] = max(rows, self._inputs[path]["rows"] or 0)

    def inputs(self) -> list[InputRecord]:
        return [item.copy() for item in self._inputs.values()]

    def table(self, key: str, path: str, read: Any) -> Any:
        """What ``read`` gives, with its warnings, calling it only once for each ``key``."""
        if key not in self._tables:
            with collecting() as messages:
                self._tables[key] = read(), messages
            self.note(path, len(self._tables[key][0]))
            self.messages.update(messages)
        table, said = self._tables[key]
        for message in said:
            warn(message, message.category)
        return table.copy(deep=False)


@dataclass(frozen=True)
class ShelvedReader(Reader):
    shelf: Shelf = field(default_factory=Shelf)

    def _read(self, path: str, **options: Any) -> Any:
        flags = replace(self.flags, where=None, population_where=None)  # ``options`` has its own
        others = {
            name: value for name, value in vars(self).items() if isinstance(value, str | tuple)
        }
        key, read = repr([path, flags, others, options]), super()._read
        return self.shelf.table(key, path, lambda: read(path, **options))
