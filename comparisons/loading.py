"""Open a saved folder as the result that it holds."""

from pathlib import Path
from typing import Any

from bayes_sae.core.errors import InputError
from bayes_sae.core.options import PathLike, as_path
from comparisons.calibration.study import Study
from comparisons.comparison.result import Comparison
from comparisons.papers.reproduction import Reproduction
from comparisons.publication.result import Publication
from comparisons.results.result import Result
from comparisons.storage import encoding, folders, summary

_KINDS: tuple[type[Result], ...] = (Comparison, Study, Reproduction)


def _open(path: Path) -> Any:
    index = folders.read_index(path, object_hook=encoding.from_json)
    if index is not None and index.get("kind") == Publication.kind:
        return Publication._open(index, path)
    contents = summary.read(path)
    if contents.kind == "direct":
        raise InputError(
            f"{str(path)!r} holds direct estimates: read its direct.csv with read_table."
        )
    return {kind.kind: kind for kind in _KINDS}[contents.kind]._open(contents, path)


def load(folder: PathLike) -> Any:
    """Open a saved release, comparison, study or reproduction. Nothing is run or unpickled."""
    path = as_path(folder)
    try:
        with folders.settled(path):
            result = _open(path)
        result.summary()  # a damaged record fails here, and not at some later use
    except InputError:
        raise
    except (LookupError, TypeError, ValueError, AttributeError, FileNotFoundError) as error:
        raise InputError(
            f"The result in {str(path)!r} is damaged ({error}). Restore its files, or run the "
            "analysis again."
        ) from error
    return result
