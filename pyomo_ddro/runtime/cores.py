"""How many cores this process may keep busy."""

from __future__ import annotations

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

_MEMBERSHIP = Path("/proc/self/cgroup")
_GROUPS = Path("/sys/fs/cgroup")


def usable_cores() -> int:
    """The cores that the process is allowed on, or its container's quota if that is less."""
    return max(1, min([_allowed_cores(), *map(math.ceil, _quotas())]))


def _allowed_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    import psutil

    process = psutil.Process()
    return len(process.cpu_affinity()) if hasattr(process, "cpu_affinity") else os.cpu_count() or 1


def _quotas() -> Iterator[float]:
    """The CPU quotas, in cores, of this process's control groups and of those above them."""
    for top, group, files in _control_groups():
        for folder in (group, *group.parents):
            with suppress(OSError, ValueError):  # no such file, or the quota is "max"
                text = " ".join((top / folder / name).read_text() for name in files)
                quota, period = map(int, text.split())
                if quota > 0:
                    yield quota / period


def _control_groups() -> Iterator[tuple[Path, Path, tuple[str, ...]]]:
    """Each CPU control group's mount point, its path below that, and its quota's files."""
    with suppress(OSError, ValueError):  # only Linux has them
        for line in _MEMBERSHIP.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            group = Path(path.lstrip("/"))
            if not controllers:  # version 2
                yield _GROUPS, group, ("cpu.max",)
            elif "cpu" in controllers.split(","):
                yield _GROUPS / "cpu", group, ("cpu.cfs_quota_us", "cpu.cfs_period_us")
