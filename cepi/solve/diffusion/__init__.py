"""Models with a domain: finite volumes on equal cells, and stabilised Runge-Kutta steps."""

from cepi.solve.diffusion.driver import run

__all__ = ["run"]
