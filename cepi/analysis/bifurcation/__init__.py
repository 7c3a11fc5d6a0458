"""Hopf points, their curves in two parameters, and the periodic orbits that are born at them."""

from cepi.analysis.bifurcation.curve import hopf_curve
from cepi.analysis.bifurcation.periodic import cycles
from cepi.analysis.bifurcation.scan import hopf_points

__all__ = ["cycles", "hopf_curve", "hopf_points"]
