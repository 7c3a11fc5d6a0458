"""Adaptive Runge-Kutta methods for models without densities or space."""

from cepi.solve.adaptive.solve import run

__all__ = ["run"]
