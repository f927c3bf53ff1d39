"""How much memory this process may still take."""

import os
import re
from contextlib import suppress
from pathlib import Path

_GROUPS, _OWN_GROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def _read(path: str | Path, pattern: str) -> int:
    found = re.search(pattern, Path(path).read_text(), re.MULTILINE)
    if found is None:
        raise ValueError(path)
    return int(found[1])


def _read_kilobytes(path: str, field: str) -> int:
    return 1024 * _read(path, rf"^{field}:\s+(\d+)")


def in_gigabytes(n_bytes: float) -> str:
    return f"{n_bytes / 1e9:.1f} GB"


def _limit_files() -> list[Path]:
    """The memory limits of this process's control group and of those above it, where Slurm puts a job's."""
    own = [Path()]
    with suppress(OSError):
        groups = re.findall(r"^\d+:(?:memory)?:/(.*)$", _OWN_GROUPS.read_text(), re.MULTILINE)
        own += [folder for group in groups for folder in (Path(group), *Path(group).parents)]
    return [
        path
        for folder in dict.fromkeys(own)
        for path in (_GROUPS / folder / "memory.max", _GROUPS / "memory" / folder / "memory.limit_in_bytes")
    ]


def available_bytes() -> float:
    """The least of free memory, a container's or job's limit and `ulimit -v`; infinite if none is known."""
    limits = [float("inf")]
    unknown = suppress(OSError, ValueError, AttributeError, ImportError)
    with unknown:
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with unknown:
        limits.append(_read_kilobytes("/proc/meminfo", "MemAvailable"))
    for path in _limit_files():
        with unknown:
            limits.append(_read(path, r"^(\d+)") - _read_kilobytes("/proc/self/status", "VmRSS"))
    with unknown:
        import resource

        if (cap := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
            limits.append(cap)
            limits.append(cap - _read_kilobytes("/proc/self/status", "VmSize"))
    return max(min(limits), 0)
