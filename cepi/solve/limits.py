"""The largest requests that cepi accepts. Anything larger is refused before memory is allocated."""

from __future__ import annotations

import functools
import math
import os
from pathlib import Path

from cepi.errors import ModelError

MOST_STEPS = 10**10
MOST_UPDATES = 10**13  # Steps times cells.
_ASSUMED_MEMORY = 16 * 2**30  # Where the system does not tell.


@functools.cache
def _installed_memory() -> float:
    try:
        size = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError, OSError):
        return _ASSUMED_MEMORY
    try:
        return min(size, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):
        return size


def memory_limit() -> float:
    """The bytes that one call may use: half of the memory, or the environment variable CEPI_MEMORY_GB."""
    setting = os.environ.get("CEPI_MEMORY_GB")
    if not setting:
        return _installed_memory() / 2
    try:
        return float(setting) * 1e9
    except ValueError:
        raise ModelError(f"CEPI_MEMORY_GB is {setting!r}. Set it to a number of gigabytes.") from None


def require_memory(doubles: float, what: str, fix: str) -> None:
    """Refuse `what` if that many doubles are past the limit."""
    if doubles > 1e5 and 8 * doubles > memory_limit():
        raise ModelError(
            f"{what} would need {8 * doubles / 1e9:.3g} GB of memory, and the limit is {memory_limit() / 1e9:.3g} GB. "
            f"{fix} (The environment variable CEPI_MEMORY_GB sets the limit.)"
        )


def require_steps(steps: float, cells: float, fix: str) -> None:
    """Refuse a fixed grid that would take hours."""
    if not math.isfinite(steps) or steps > MOST_STEPS or steps * cells > MOST_UPDATES:
        grid = f"{steps:.3g} steps" + (f" of {cells:.3g} cells" if cells > 1 else "")
        raise ModelError(
            f"a grid of {grid} is too large: the limits are {MOST_STEPS:.0e} steps and {MOST_UPDATES:.0e} steps times "
            f"cells. {fix}"
        )
