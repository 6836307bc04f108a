"""Write a result's files into a folder, all of them or none, and touch nothing else there.

Each folder has an index that lists its files: summary.json, or a release's manifest.json. New files
are first written in full to a hidden folder. The old ones then move aside and the new ones in, with
the index leaving first and arriving last. Whatever interrupts that, even a kill, ``recover`` finds
the index missing and puts the old files back.

The index records a digest of each file, so that one which the user has edited is never lost.
"""

import hashlib
import json
import os
import shutil
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path, PurePath
from typing import Any

from bayes_sae.core.errors import DataWarning, InputError, listing, warn
from comparisons.storage import locks

SUMMARY, MANIFEST = "summary.json", "manifest.json"
GENERATOR = "bayes-sae"
#: The kind of result whose index is a manifest, and the format of that.
RELEASE, RELEASE_FORMAT_VERSION = "publication", 1
DIGESTS = "sha256"
_INDEXES = (SUMMARY, MANIFEST)
_SWAP = ".bayes-sae-swap"

Writer = Callable[[Path], object]


def index_of(kind: str) -> str:
    return MANIFEST if kind == RELEASE else SUMMARY


def read_summary(folder: Path, **options: Any) -> dict[str, Any] | None:
    """The folder's index, if this package wrote it, less the digests that are added here."""
    summary = read_index(folder, **options)
    return summary and {key: value for key, value in summary.items() if key != DIGESTS}


def read_index(folder: Path, **options: Any) -> dict[str, Any] | None:
    for name in _INDEXES:
        with suppress(FileNotFoundError, NotADirectoryError, IsADirectoryError, ValueError):
            index = json.loads((folder / name).read_text(encoding="utf-8"), **options)
            if isinstance(index, dict) and index.get("generator") == GENERATOR:
                return index
    return None


def inside(names: Any) -> list[str]:
    """Names read from a file, less any that could point outside the folder."""
    return [
        name
        for name in (names if isinstance(names, list) else [])
        if isinstance(name, str)
        and (path := PurePath(name)).parts
        and not (path.anchor or ".." in path.parts)
    ]


def _move(name: str, source: Path, target: Path) -> None:
    """Move a file between two trees, and leave no empty folder of its own behind."""
    (target / name).parent.mkdir(parents=True, exist_ok=True)
    (source / name).replace(target / name)
    _prune(source, name)


def _prune(folder: Path, name: str) -> None:
    with suppress(OSError):
        for parent in PurePath(name).parents[:-1]:
            (folder / parent).rmdir()


def recover(folder: Path) -> None:
    """Undo a replacement that was interrupted, or clear up after one that finished.

    The caller holds the folder's lock.
    """
    swap = folder / _SWAP
    if not swap.is_dir():
        return
    listed, old = swap / "arriving.json", swap / "old"
    arriving = inside(json.loads(listed.read_text(encoding="utf-8"))) if listed.exists() else []
    if arriving and not (folder / arriving[-1]).exists():
        for name in arriving:
            if not (swap / "new" / name).exists():
                _move(name, folder, swap / "new")
            _prune(folder, name)
        files = [path.relative_to(old).as_posix() for path in old.rglob("*") if not path.is_dir()]
        for name in sorted(files, key=lambda name: name in _INDEXES):
            _move(name, old, folder)
    listed.unlink(missing_ok=True)  # first, so that a half-deleted swap is never undone
    shutil.rmtree(swap)


@contextmanager
def settled(folder: Path) -> Iterator[None]:
    """Hold the folder, with no replacement under way or half done."""
    with locks.locked(folder):
        recover(folder)
        yield


def digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _is_edited(folder: Path, name: str, digests: Any) -> bool:
    if isinstance(digests, dict) and name in digests:
        return digest(folder / name) != digests[name]
    # The first format has no digests, but its summary was written last. Copying a folder can
    # reorder the times, so the files that every save rewrites are given a minute.
    grace = 0 if PurePath(name).stem == "results" else 60
    index = next(path for index in _INDEXES if (path := folder / index).exists())
    return (folder / name).stat().st_mtime > index.stat().st_mtime + grace


def _refuse_a_file(folder: Path) -> None:
    if blocker := next((path for path in (folder, *folder.parents) if path.is_file()), None):
        raise InputError(f"{str(blocker)!r} is a file. Choose a folder for the output.")


def claim(folder: Path, kind: str, names: Collection[str]) -> None:
    """Refuse, before the work starts, a folder that these files could not be saved in."""
    _refuse_a_file(folder)
    with settled(folder):
        _replaceable(folder, kind, names)


def _replaceable(folder: Path, kind: str, names: Collection[str]) -> list[str]:
    """The files of an earlier result that saving would replace. Refuses to lose anything else."""
    from comparisons.storage.migration import FORMAT_VERSION  # It needs NumPy, and --help does not.

    earlier = read_index(folder)
    index, newest = index_of(kind), RELEASE_FORMAT_VERSION if kind == RELEASE else FORMAT_VERSION
    if earlier is not None and earlier.get("kind") != kind:
        raise InputError(
            f"The folder {str(folder)!r} holds a saved {earlier.get('kind')}, which this {kind} "
            "would replace. Choose another folder."
        )
    version = None if earlier is None else earlier.get("format_version")
    if isinstance(version, int | float) and version > newest:
        raise InputError(
            f"The folder {str(folder)!r} holds a result in format version {version}, which is "
            f"newer than this release's {newest}. Choose another folder, or upgrade bayes-sae."
        )
    ours = [] if earlier is None else [index, *inside(earlier.get("files", []))]
    if foreign := [name for name in names if name not in ours and os.path.lexists(folder / name)]:
        raise InputError(
            f"The folder {str(folder)!r} holds {listing(foreign)}, which bayes-sae did not write "
            "and will not replace. Choose another folder."
        )
    present = [name for name in dict.fromkeys(ours) if (folder / name).is_file()]
    digests = (earlier or {}).get(DIGESTS)
    edited = [name for name in present if name != index and _is_edited(folder, name, digests)]
    if clashing := [name for name in edited if name in names]:
        raise InputError(
            f"In the folder {str(folder)!r}, {listing(clashing)} has changed since bayes-sae wrote "
            "it, and will not be replaced. Rename or delete it, or choose another folder."
        )
    return [name for name in present if name not in edited]


def _write_durably(writer: Writer, path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    writer(path)
    with path.open("r+b") as file:
        os.fsync(file.fileno())


def write_file(path: Path, writer: Writer) -> None:
    """Create or replace one file, whole or not at all."""
    with locks.scratch(path.parent) as scratch:
        _write_durably(writer, scratch / path.name)
        (scratch / path.name).replace(path)


def _add_digests(folder: Path, names: list[str], index: str) -> None:
    contents = json.loads((folder / index).read_text(encoding="utf-8"))
    contents[DIGESTS] = {name: digest(folder / name) for name in names}
    text = json.dumps(contents, indent=1) + "\n"
    _write_durably(lambda path: path.write_text(text, encoding="utf-8"), folder / index)


def write_folder(folder: Path, kind: str, writers: Mapping[str, Writer]) -> None:
    """Replace the folder's result. ``writers`` must include its index."""
    _refuse_a_file(folder)
    arriving, swap = sorted(writers, key=lambda name: name in _INDEXES), folder / _SWAP
    with locks.scratch(folder) as staging:
        recover(folder)
        leaving = _replaceable(folder, kind, writers)
        listed = inside((read_index(folder) or {}).get("files"))
        if kept := [name for name in listed if name not in leaving and (folder / name).is_file()]:
            warn(
                f"In the folder {str(folder)!r}, {listing(kept)} was edited, so it is kept. It "
                "shows the earlier result, not this one.",
                DataWarning,
            )
        (staging / "old").mkdir()
        for name in arriving:
            _write_durably(writers[name], staging / "new" / name)
        _add_digests(staging / "new", arriving[:-1], arriving[-1])
        _write_durably(
            lambda path: path.write_text(json.dumps(arriving)), staging / "arriving.json"
        )
        try:
            staging.replace(swap)
            for name in leaving:
                _move(name, folder, swap / "old")
            for name in arriving:
                _move(name, swap / "new", folder)
        finally:
            recover(folder)
