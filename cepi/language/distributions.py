"""Weights over past time, for distributed delays."""

from __future__ import annotations

import math
from typing import Any

import sympy

from cepi.errors import ModelError
from cepi.language.symbols import as_expression, lag


class Distribution(sympy.Basic):
    """Any weight over the lag, taken as it is and never normalised.

    Parameters
    ----------
    expr : expression
        The weight, in `cepi.lag` and parameters that are constant in time.
    start, stop : number or expression in parameters
        The weight is zero outside ``start <= lag < stop``.

    Attributes
    ----------
    weight, start, stop : expression
        Every distribution has these, so one can be built from another.

    Examples
    --------
    >>> from cepi import Distribution, exp, lag
    >>> Distribution(0.5 * exp(-0.5 * lag), stop=1).stop
    1
    """

    def __new__(cls, expr: Any, start: Any = 0, stop: Any = math.inf) -> Distribution:
        return cls._build(expr=expr, start=start, stop=stop)

    @classmethod
    def _build(cls, **arguments: Any) -> Any:
        parts = (as_expression(value, f"`{name}` of {cls.__name__}") for name, value in arguments.items())
        return sympy.Basic.__new__(cls, *parts)

    # SymPy's printers know other classes of these names.
    def _sympystr(self, printer: Any) -> str:
        return f"{type(self).__name__}({', '.join(map(printer._print, self.args))})"

    def _latex(self, printer: Any) -> str:
        return rf"\operatorname{{{type(self).__name__}}}\left({', '.join(map(printer._print, self.args))}\right)"

    def _parts(self) -> tuple[sympy.Expr, sympy.Expr, sympy.Expr]:
        return self.args

    def _positive(self) -> tuple[sympy.Expr, ...]:
        """The arguments that must be greater than zero."""
        return ()

    @property
    def weight(self) -> sympy.Expr:
        return self._parts()[0]

    @property
    def start(self) -> sympy.Expr:
        return self._parts()[1]

    @property
    def stop(self) -> sympy.Expr:
        return self._parts()[2]


class Uniform(Distribution):
    """Equal weight, of mass 1, on the lags from `start` to `stop`.

    Parameters
    ----------
    start, stop : number or expression in parameters
        With ``0 <= start < stop``.
    """

    def __new__(cls, start: Any, stop: Any) -> Uniform:
        uniform = cls._build(start=start, stop=stop)
        if uniform.args[1] == sympy.oo:
            raise ModelError("Uniform needs a finite stop. For weight 1 on every lag write Distribution(1).")
        return uniform

    def _parts(self) -> tuple[sympy.Expr, sympy.Expr, sympy.Expr]:
        start, stop = self.args
        return 1 / (stop - start), start, stop

    def _positive(self) -> tuple[sympy.Expr, ...]:
        return (self.args[1] - self.args[0],)


class _HalfLine(Distribution):
    """A probability density on all lags from zero."""

    def _density(self, *arguments: sympy.Expr) -> sympy.Expr:
        raise NotImplementedError

    def _parts(self) -> tuple[sympy.Expr, sympy.Expr, sympy.Expr]:
        return self._density(*self.args), sympy.S.Zero, sympy.oo

    def _positive(self) -> tuple[sympy.Expr, ...]:
        return self.args


class Exponential(_HalfLine):
    """The density ``rate * exp(-rate * lag)``.

    Parameters
    ----------
    rate : number or expression in parameters
        One over the mean; positive.
    """

    def __new__(cls, rate: Any) -> Exponential:
        return cls._build(rate=rate)

    def _density(self, *arguments: sympy.Expr) -> sympy.Expr:
        (rate,) = arguments
        return rate * sympy.exp(-rate * lag)


class GammaDensity(sympy.Function):
    """``s**(shape - 1) exp(-s) / gamma(shape)``, kept whole because its factors overflow for large shapes."""

    nargs = 2
    is_real = True

    def doit(self, **hints: Any) -> sympy.Expr:
        s, shape = (argument.doit(**hints) for argument in self.args)
        return s ** (shape - 1) * sympy.exp(-s) / sympy.gamma(shape)

    def _eval_evalf(self, precision: int) -> sympy.Expr | None:
        return self.doit()._eval_evalf(precision) if self.is_number else None


class Gamma(_HalfLine):
    """The gamma density, of mean ``shape * scale``.

    Parameters
    ----------
    shape, scale : number or expression in parameters
        Positive. The shape need not be a whole number.
    """

    def __new__(cls, shape: Any, scale: Any) -> Gamma:
        return cls._build(shape=shape, scale=scale)

    def _density(self, *arguments: sympy.Expr) -> sympy.Expr:
        shape, scale = arguments
        return GammaDensity(lag / scale, shape) / scale


class LogNormal(_HalfLine):
    """The density of a lag whose logarithm is normal.

    Parameters
    ----------
    mu, sigma : number or expression in parameters
        Mean and standard deviation of the logarithm; `sigma` is positive.
    """

    def __new__(cls, mu: Any, sigma: Any) -> LogNormal:
        return cls._build(mu=mu, sigma=sigma)

    def _density(self, *arguments: sympy.Expr) -> sympy.Expr:
        mu, sigma = arguments
        bell = sympy.exp(-((sympy.log(lag) - mu) ** 2) / (2 * sigma**2))
        return sympy.Piecewise((bell / (lag * sigma * sympy.sqrt(2 * sympy.pi)), lag > 0), (0, True))

    def _positive(self) -> tuple[sympy.Expr, ...]:
        return self.args[1:]


class Weibull(_HalfLine):
    """The density whose tail is ``exp(-(lag / scale) ** shape)``.

    Parameters
    ----------
    shape, scale : number or expression in parameters
        Positive.
    """

    def __new__(cls, shape: Any, scale: Any) -> Weibull:
        return cls._build(shape=shape, scale=scale)

    def _density(self, *arguments: sympy.Expr) -> sympy.Expr:
        shape, scale = arguments
        return shape / scale * (lag / scale) ** (shape - 1) * sympy.exp(-((lag / scale) ** shape))
