"""Many runs of one model: over a grid or a table of values, in SIMD lanes, on threads or on a Dask cluster."""

from cepi.solve.sweep.scanning import scan
from cepi.solve.sweep.sweeping import sweep

__all__ = ["scan", "sweep"]
