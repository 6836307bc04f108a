"""Refuse, before the work starts, a number of draws or replicates that memory cannot hold."""

import os
from contextlib import suppress
from pathlib import Path

from bayes_sae.core.errors import InputError

#: Assumed where the system does not say, in bytes.
_USUAL = 32 * 2**30
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def capacity() -> int:
    """The bytes that can be used: the least of the machine's, a container's and the process's."""
    limits = []
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with suppress(ImportError):
        import resource

        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    for name in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(name).read_text(encoding="ascii")))
    return min((limit for limit in limits if limit > 0), default=_USUAL)


def check_memory(count: int, name: str, each: float) -> None:
    """``count`` things of ``each`` bytes may take half of the memory. Copies need the rest."""
    if count * each < 2**27 or count * each <= (room := capacity() / 2):
        return
    raise InputError(
        f"{name}={count:,} would need about {count * each / 2**30:,.1f} GB, more than half of the "
        f"memory here. Ask for at most {int(room // each):,}."
    )
