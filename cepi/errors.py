"""The exceptions and the warning that cepi raises."""

from __future__ import annotations

import importlib
import itertools
import os
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType, ModuleType
from typing import Any


class CepiError(Exception):
    """Base class of every failure that cepi reports."""


class ModelError(CepiError, ValueError):
    """A model, or a request about one, is not valid."""


class UnknownNameError(ModelError, KeyError):
    """A name was looked up that does not exist."""

    __str__ = Exception.__str__  # KeyError would put the message in quotes.


class MissingExtraError(CepiError, ImportError):
    """An optional dependency is not installed."""


class SolverError(CepiError):
    """A computation could not be finished.

    Attributes
    ----------
    solution : Solution or None
        The solution up to the failure, where a simulation failed.
    """

    def __init__(self, message: str, solution: Any = None) -> None:
        super().__init__(message)
        self.solution = solution


class CepiWarning(UserWarning):
    """A result was returned, but there is a reason to doubt it."""


_held: ContextVar[list[str] | None] = ContextVar("held warnings", default=None)


@contextmanager
def held_warnings() -> Iterator[list[str]]:
    """List what `warn` is told in this thread, and issue none of it. `warnings.catch_warnings` is not thread-safe."""
    messages: list[str] = []
    token = _held.set(messages)
    try:
        yield messages
    finally:
        _held.reset(token)


def warn(message: str) -> None:
    """Issue a `CepiWarning` that points at the caller's own line."""
    if (held := _held.get()) is not None:
        held.append(message)
        return
    package = os.path.dirname(__file__) + os.sep
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, CepiWarning, stacklevel=level)


def listed(items: Iterable[object], most: int = 12) -> str:
    """The first few items, for a message or a repr."""
    first = list(itertools.islice(items, most + 1))
    return ", ".join(map(str, first[:most])) + (", ..." if len(first) > most else "")


def unknown_name(name: object, known: Iterable[str], what: str) -> UnknownNameError:
    """The error for a name that is not among `known`; `what` says what it should have been."""
    import difflib

    names = list(known)
    close = [other for other in names if other.casefold() == str(name).casefold()]
    close = close or difflib.get_close_matches(str(name), names, n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    return UnknownNameError(f"{name!r} is not {what}.{hint} Choose from: {listed(names, 30) or '(none)'}.")


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise MissingExtraError(
            f"this needs {package}, from the extra cepi[{extra}]. Install it with: pip install {package} "
            f'(or, in the cepi checkout: pip install ".[{extra}]")'
        ) from error
