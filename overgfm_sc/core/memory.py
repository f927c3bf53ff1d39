"""How much memory this process may still take."""

import os
import re
from contextlib import suppress
from pathlib import Path


def _read(path: str, pattern: str) -> int:
    found = re.search(pattern, Path(path).read_text(), re.MULTILINE)
    if found is None:
        raise ValueError(path)
    return int(found[1])


def available_bytes() -> float:
    """The least of free memory, a container's limit and `ulimit -v`; infinite where none can be read."""
    limits = [float("inf")]
    unknown = suppress(OSError, ValueError, AttributeError, ImportError)
    with unknown:
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with unknown:
        limits.append(1024 * _read("/proc/meminfo", r"^MemAvailable:\s+(\d+)"))
    for path in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        with unknown:
            limits.append(_read(path, r"^(\d+)") - 1024 * _read("/proc/self/status", r"^VmRSS:\s+(\d+)"))
    with unknown:
        import resource

        if (cap := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
            limits.append(cap)
            limits.append(cap - 1024 * _read("/proc/self/status", r"^VmSize:\s+(\d+)"))
    return max(min(limits), 0)
