"""Optimal control: problems, their exact discrete gradients and their optimisers."""

from cepi.control.bounds import Control
from cepi.control.problem import ControlProblem

__all__ = ["Control", "ControlProblem"]
