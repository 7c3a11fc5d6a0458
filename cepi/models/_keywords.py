"""What the catalogue's functions share: their keywords, their ranges and a few common rates."""

from __future__ import annotations

import inspect
import math
from typing import Any

import sympy

from cepi import Model, ModelError, age, exp, where
from cepi.errors import unknown_name, warn


class Keywords:
    """A caller's keywords, handed out as the model is declared."""

    def __init__(self, values: dict[str, Any]) -> None:
        self._left = dict(values)
        self._known: list[str] = []

    def __call__(self, /, **defaults: Any) -> dict[str, Any]:
        """The defaults, with the caller's values in their place."""
        return {name: self.take(name, default) for name, default in defaults.items()}

    def __contains__(self, name: str) -> bool:
        return name in self._left

    def take(self, name: str, default: Any = None) -> Any:
        self._known.append(name)
        return self._left.pop(name, default)

    def model(self, name: str) -> Model:
        return Model(name, max_age=self.take("max_age", math.inf), domain=self.take("domain"))

    def replaced(self, *names: str, by: str) -> None:
        """Drop parameters of a built-in rate that the caller has replaced."""
        if idle := [name for name in names if self._left.pop(name, None) is not None]:
            warn(f"with this `{by}` the model has no use for {' and '.join(idle)}. Leave out one or the other.")

    def finished(self, model: Model) -> Model:
        """The model, once every keyword has found its place."""
        for name in self._left:
            raise unknown_name(name, self._known, f"a keyword of the model {model.name!r}")
        return model


def applied(function: Any, name: str, **arguments: Any) -> Any:
    """A caller's function of symbols, applied to them. A number or an expression stands for itself."""
    if isinstance(function, sympy.Basic) or not callable(function):
        return function
    try:
        inspect.signature(function).bind(*arguments)
    except TypeError:
        listed = ", ".join(arguments)
        raise ModelError(f"{name} must be a function of ({listed}), as in {name}=lambda {listed}: ...") from None
    except ValueError:  # A built-in function may have no signature.
        pass
    return function(*arguments.values())


def ranges(model: Model, positive: Any = (), non_negative: Any = (), shares: Any = ()) -> None:
    """Require each parameter to lie in its range."""
    for parameter in positive:
        model.require(parameter > 0)
    for parameter in (*non_negative, *shares):
        model.require(parameter >= 0)
    for parameter in shares:
        model.require(parameter <= 1)


def deaths(model: Model, rate: Any, *states: Any) -> None:
    """Remove individuals from each state at one rate per head."""
    for state in states:
        model.flow(state, None, rate * state)


def bump(height: float, onset: float, decay: float) -> sympy.Expr:
    """A rate that is zero up to an age, then rises and fades."""
    return where(age > onset, height * (age - onset) ** 2 * exp(-decay * (age - onset)), 0)
