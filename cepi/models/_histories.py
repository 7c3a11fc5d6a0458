"""Integrals over a model's history, for initial values that agree with it."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import sympy
from numpy.typing import NDArray

from cepi import Distribution, Model, ModelError, lag, t
from cepi.numerics.quadrature import Rule, fitted_rule, panels


def integral_of(model: Model, expression: sympy.Expr, low: Any, high: Any) -> float:
    """The integral over t of an expression in which each state stands for its history."""
    low, high = (float(_with_values(model, end).xreplace({t: 0})) for end in (low, high))
    if high <= low:
        return 0.0
    function = _function_of_time(model, expression)
    return float(_rule(lambda at: [function(at)], low, high, [], expression).integrals[0])


def iterated_integral(model: Model, kernel: Distribution, expression: sympy.Expr) -> float:
    """The integral of ``kernel(s) * integral of the expression over t from -s to 0``."""
    start, stop = (float(_with_values(model, end)) for end in (kernel.start, kernel.stop))
    weight, past = _function_of_time(model, kernel.weight.xreplace({lag: t})), _function_of_time(model, expression)
    rule = _rule(lambda s: [np.where(s > start, weight(s), 0), past(-s)], 0, stop, [start], expression)
    whole = (rule.values[1] * rule.weights).sum(axis=1)
    nodes, weights = panels(np.repeat(rule.edges[:-1], rule.nodes.shape[1]), rule.nodes.ravel())
    inner = (np.cumsum(whole) - whole)[:, None] + (past(-nodes) * weights).sum(axis=1).reshape(rule.nodes.shape)
    return float((rule.values[0] * inner * rule.weights).sum())


def _rule(functions: Callable, low: float, high: float, breaks: list[float], expression: sympy.Expr) -> Rule:
    rule = fitted_rule(functions, low, high, breaks)
    if not rule.converged:
        raise ModelError(f"{expression} cannot be integrated over the past. Check that history and kernel are finite.")
    return rule


def _with_values(model: Model, expression: Any) -> sympy.Expr:
    values = {model[name]: sympy.S(value) for name, value in model.values.items()}
    expression = sympy.S.Zero + expression
    while not expression.free_symbols.isdisjoint(values):
        expression = expression.xreplace(values)
    return expression


def _function_of_time(model: Model, expression: sympy.Expr) -> Callable[[NDArray], NDArray]:
    expression = _with_values(model, expression).doit()
    point_by_point = np.vectorize(lambda at: float(expression.xreplace({t: sympy.Float(at)})))
    try:
        function = sympy.lambdify(t, expression, "numpy")
        with np.errstate(all="ignore"):
            function(np.ones(2))
    except (NotImplementedError, NameError, TypeError, SyntaxError):  # Tables and special functions.
        function = point_by_point

    def sampled(at: NDArray) -> NDArray:
        with np.errstate(all="ignore"):
            return function(at) + np.zeros_like(at)

    return sampled
