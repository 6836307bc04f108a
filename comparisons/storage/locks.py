"""One writer at a time in a folder. The lock is on the folder itself, so it leaves no file."""

import os
import re
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_PREFIX = ".bayes-sae-"
_SCRATCH = re.compile(rf"{re.escape(_PREFIX)}\w{{8}}")


@contextmanager
def locked(folder: Path) -> Iterator[bool]:
    """Wait for any other user of the folder. The system frees the lock of a killed process.

    Gives False where there is no folder, or its file system has no such lock.
    """
    descriptor, held = None, False
    try:
        with suppress(ImportError, OSError):
            import fcntl

            descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
            fcntl.flock(descriptor, fcntl.LOCK_EX)
            held = True
        yield held
    finally:
        if descriptor is not None:
            os.close(descriptor)


@contextmanager
def scratch(folder: Path) -> Iterator[Path]:
    """Lock the folder, clear what killed writers left there, and lend a hidden folder in it."""
    created = not folder.exists()
    while True:
        folder.mkdir(parents=True, exist_ok=True)
        with locked(folder) as held:
            if not folder.exists():  # the writer before failed, and took its new folder away
                continue
            for path in folder.glob(f"{_PREFIX}*") if held else ():
                if _SCRATCH.fullmatch(path.name):
                    shutil.rmtree(path, ignore_errors=True)
            lent = Path(tempfile.mkdtemp(prefix=_PREFIX, dir=folder))
            try:
                yield lent
            finally:
                shutil.rmtree(lent, ignore_errors=True)
                if created:
                    with suppress(OSError):  # it is empty only if the writer failed
                        folder.rmdir()
            return
