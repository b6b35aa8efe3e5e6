"""Large arrays, and the size check that comes before any large allocation or long run."""

import math
from collections.abc import Iterator, Sized
from pathlib import Path

import numpy as np
from numpy.typing import DTypeLike

from hesimstats.errors import InputError

# No request below this is worth asking the system about.
_SMALL = 2**25
# An estimate leaves out passing copies, so a request may take only this much of what is free.
_USABLE = 0.75
_HUGE_PAGE = 2**21
_OWN_CGROUPS, _CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def require_memory(size: float, what: str, remedy: str) -> None:
    """Refuse a request for more bytes than this process can spare."""
    if size <= _SMALL:
        return
    free, source = min(_free_memory())
    if size > _USABLE * free:
        raise InputError(
            f"{what} would take about {_gigabytes(size)} of memory. This process can spare "
            f"{_gigabytes(_USABLE * max(free, 0))}, given {source} and what it holds already. "
            f"{remedy}"
        )


def on_huge_pages(shape: tuple[int, ...], dtype: DTypeLike = float) -> np.ndarray:
    """Return an empty array that, if large, starts a huge page and has room to fill its last.

    NumPy asks Linux for huge pages, but an array's ends then lie on hundreds of small ones, which
    take longer to map than the array takes to fill.
    """
    size = math.prod(shape) * np.dtype(dtype).itemsize
    if size < _HUGE_PAGE // 2:
        return np.empty(shape, dtype)
    room = np.empty(size + 2 * _HUGE_PAGE, np.uint8)
    first = -room.ctypes.data % _HUGE_PAGE
    return room[first : first + size].view(dtype).reshape(shape)


def require_list(values: object, what: str, each: int) -> None:
    """Refuse a list whose items will take `each` bytes. A range is long before it takes any."""
    if isinstance(values, Sized) and getattr(values, "shape", None) != ():
        count = len(values)
        require_memory(each * count, f"The {count:,} values of {what}", "Give fewer.")


def _gigabytes(size: float) -> str:
    return f"{size / 1e9:,.{1 if size >= 1e9 else 2}f} GB"


def _free_memory() -> Iterator[tuple[int, str]]:
    """Yield the bytes that each limit leaves to this process, with the limit's name."""
    import psutil

    process = psutil.Process()
    held = process.memory_info()
    yield psutil.virtual_memory().total - held.rss, "this machine's memory"
    for limit in _cgroup_limits():
        yield limit - held.rss, "the limit of its container or job"
    if hasattr(process, "rlimit"):  # Only where the system enforces these.
        for kind, used, name in (
            (psutil.RLIMIT_AS, held.vms, "ulimit -v"),
            (psutil.RLIMIT_DATA, held.data, "ulimit -d"),
        ):
            limit = process.rlimit(kind)[0]
            if limit != psutil.RLIM_INFINITY:
                yield limit - used, f"its limit ({name})"


def _cgroup_limits() -> Iterator[int]:
    """Yield the limits of this process's control group, and of each group above it."""
    for line in _text(_OWN_CGROUPS).splitlines():
        _, controllers, group = line.split(":", 2)
        if not controllers:  # Version 2.
            root, name = _CGROUPS, "memory.max"
        elif "memory" in controllers.split(","):
            root, name = _CGROUPS / "memory", "memory.limit_in_bytes"
        else:
            continue
        own = Path(group.lstrip("/"))
        for folder in (own, *own.parents):
            limit = _text(root / folder / name)
            if limit.isdigit():
                yield int(limit)


def _text(path: Path) -> str:
    try:
        return path.read_text().strip()
    except OSError:
        return ""
