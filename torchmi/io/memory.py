"""Refusing work that cannot fit in memory, before it begins."""

import math
import os
import sys
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from torchmi.errors import InputError

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
# Less is not worth a look at the limits.
_ALWAYS_FITS = 1 << 26


def most_bytes() -> float:
    """What this process can have at best: the machine's memory, its container's, or the rest of its own limit."""
    limits = [math.inf]
    if sys.platform != "win32":
        import resource

        page = os.sysconf("SC_PAGE_SIZE")
        limits.append(page * os.sysconf("SC_PHYS_PAGES"))
        for name in _CONTAINER_LIMITS:
            with suppress(OSError, ValueError):
                limits.append(int(Path(name).read_text()))
        for kind, column in (resource.RLIMIT_AS, 0), (resource.RLIMIT_DATA, 5):
            if (own := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                with suppress(OSError):
                    limits.append(own - page * int(Path("/proc/self/statm").read_text().split()[column]))
    return min(limits)


def check_memory(needed: float, doing: str, shape: Sequence[int], advice: str) -> None:
    """Refuse if `doing` something with voxels of this shape needs more bytes than there are."""
    if needed > _ALWAYS_FITS and needed > (most := most_bytes()):
        raise InputError(
            f"{doing} {'x'.join(map(str, shape))} voxels needs at least {needed / 1e9:,.1f} GB of memory, "
            f"and there are {most / 1e9:,.1f} GB; {advice}"
        )
