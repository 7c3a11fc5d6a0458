"""The warnings that every method gives in the same words."""

from __future__ import annotations

from cepi.errors import warn


def warn_negative(name: str, time: float, fix: str = "") -> None:
    """A state that has a flow crossed zero."""
    warn(
        f"{name} goes negative at t = {time:.6g}, and nothing was clipped. A flow's rate is the whole flux, so the "
        f"flows out of {name} should vanish when it is empty. {fix}".rstrip()
    )


def warn_underflow(name: str, time: float) -> None:
    """A positive state fell out of the range of a double."""
    warn(
        f"{name} underflows at t = {time:.6g}: it fell below 1e-300, so its size and the date of any later wave are "
        "lost. Add a small inflow, or write the equation for its logarithm."
    )
