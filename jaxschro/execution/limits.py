"""The cores and the memory that this process may use, in a container or a batch job too."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath


def cores(root: Path = Path("/")) -> int:
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    quotas = [
        math.ceil(numbers[0] / numbers[1])
        for group in _groups(root, "cpu")
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"])
        if len(numbers := _numbers(group, *names)) == 2
    ]
    return min([count or 1, *quotas])


def memory(root: Path = Path("/")) -> int:
    return min(memory_limits(root).values())


def memory_limits(root: Path = Path("/")) -> dict[str, int]:
    """Returns the machine's bytes, and the limit of each control group by its path."""
    limits = {"machine": 8 << 30}
    if hasattr(os, "sysconf"):
        limits["machine"] = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    for group in _groups(root, "memory"):
        if sizes := _numbers(group, "memory.max", "memory.high", "memory.limit_in_bytes"):
            limits[str(group)] = min(sizes)
    return limits


def _groups(root: Path, controller: str) -> Iterator[Path]:
    """Linux's control groups, of both versions. Slurm sets its limit on a parent of ours."""
    with suppress(OSError, ValueError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                innermost = PurePosixPath(path.lstrip("/"))
                for group in (innermost, *innermost.parents):
                    yield root / "sys/fs/cgroup" / controllers / group


def _numbers(group: Path, *names: str) -> list[int]:
    """Returns the positive numbers in these files. No limit is written as `max` or -1."""
    words = []
    for name in names:
        with suppress(OSError):
            words += (group / name).read_text().split()
    return [int(word) for word in words if word.isdigit() and int(word)]
