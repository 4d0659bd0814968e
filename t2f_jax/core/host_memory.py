"""How much of this machine's memory is free."""

import contextlib
import re
from pathlib import Path

import psutil

ROOT = Path("/")
# A container's limit and its use, in the two versions of Linux's control groups.
CGROUPS = (
    ("sys/fs/cgroup/memory.max", "sys/fs/cgroup/memory.stat", "anon"),
    ("sys/fs/cgroup/memory/memory.limit_in_bytes", "sys/fs/cgroup/memory/memory.stat", "total_rss"),
)


def free_bytes() -> float:
    """Inside a container the system's own figure is that of the whole machine."""
    free = psutil.virtual_memory().available
    for limit, statistics, used in CGROUPS:
        with contextlib.suppress(OSError, ValueError, IndexError):  # no such group, or no limit
            held = re.findall(rf"^{used} (\d+)", (ROOT / statistics).read_text(), re.MULTILINE)[0]
            free = min(free, int((ROOT / limit).read_text()) - int(held))
    return free
