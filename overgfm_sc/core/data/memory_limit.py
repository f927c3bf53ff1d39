"""How much memory this process may still take."""

import os
import re
from contextlib import suppress
from pathlib import Path

#: Linux has a folder for each control group under this one.
_GROUPS = Path("/sys/fs/cgroup")
#: This file lists the control groups that the process belongs to.
_OWN_GROUPS = Path("/proc/self/cgroup")


def _read_integer(path: str | Path, pattern: str) -> int:
    """Return the integer that the first group of `pattern` matches in a file, or raise ValueError."""
    match = re.search(pattern, Path(path).read_text(), re.MULTILINE)
    if match is None:
        raise ValueError(path)
    return int(match[1])


def _read_proc_bytes(path: str, field: str) -> int:
    """Return, in bytes, a field that a file under /proc gives in kilobytes."""
    return 1024 * _read_integer(path, rf"^{field}:\s+(\d+)")


def in_gigabytes(n_bytes: float) -> str:
    return f"{n_bytes / 1e9:.1f} GB"


def _limit_files() -> list[Path]:
    """Return the files that may hold the memory limit of this process's control group, or of one above it.

    Slurm puts a job's limit on a group above that of the process.
    """
    folders = [Path()]
    with suppress(OSError):
        for group in re.findall(r"^\d+:(?:memory)?:/(.*)$", _OWN_GROUPS.read_text(), re.MULTILINE):
            folders += [Path(group), *Path(group).parents]
    files = []
    for folder in dict.fromkeys(folders):
        files.append(_GROUPS / folder / "memory.max")  # cgroup v2
        files.append(_GROUPS / "memory" / folder / "memory.limit_in_bytes")  # cgroup v1
    return files


def available_bytes() -> float:
    """Return the least that free memory, a container's or job's limit and `ulimit -v` leave to this process.

    It is infinite if none of them is known.
    """
    limits = [float("inf")]
    # Each source of a limit is missing on some system.
    skip_if_unknown = suppress(OSError, ValueError, AttributeError, ImportError)
    with skip_if_unknown:
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with skip_if_unknown:
        limits.append(_read_proc_bytes("/proc/meminfo", "MemAvailable"))
    for path in _limit_files():
        with skip_if_unknown:
            group_limit = _read_integer(path, r"^(\d+)")
            limits.append(group_limit - _read_proc_bytes("/proc/self/status", "VmRSS"))
    with skip_if_unknown:
        import resource

        address_limit, _ = resource.getrlimit(resource.RLIMIT_AS)
        if address_limit != resource.RLIM_INFINITY:
            # The limit itself still counts where /proc cannot tell how much of it is taken.
            limits.append(address_limit)
            limits.append(address_limit - _read_proc_bytes("/proc/self/status", "VmSize"))
    return max(min(limits), 0)
