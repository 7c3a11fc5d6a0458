"""Elementary functions of expressions. They are SymPy's, except that text is refused instead of parsed."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import sympy

from cepi.language.symbols import as_expression


def _elementary(name: str, meaning: str) -> Callable[[Any], sympy.Expr]:
    def function(expr: Any) -> sympy.Expr:
        return getattr(sympy, name)(as_expression(expr, f"the argument of {name}"))

    function.__name__ = function.__qualname__ = name
    function.__doc__ = f"""The {meaning} of a number or an expression.

    Parameters
    ----------
    expr : number or expression

    Returns
    -------
    expression
    """
    return function


exp = _elementary("exp", "exponential")
log = _elementary("log", "natural logarithm")
sqrt = _elementary("sqrt", "square root")
sin = _elementary("sin", "sine")
cos = _elementary("cos", "cosine")
tanh = _elementary("tanh", "hyperbolic tangent")
