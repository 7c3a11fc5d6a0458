"""How many threads a call uses."""

from __future__ import annotations

import functools
import math
import os
from pathlib import Path


@functools.cache
def _quota() -> float:
    """The processors' worth of time that a container allows."""
    for files in (["cpu.max"], ["cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"]):
        try:
            allowed, period = map(int, " ".join(Path("/sys/fs/cgroup", name).read_text() for name in files).split())
        except (OSError, ValueError):
            continue
        if allowed > 0 and period > 0:
            return math.ceil(allowed / period)
    return math.inf


def available_threads() -> int:
    """As many as the process may use."""
    processors = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return int(min(processors, _quota()))
