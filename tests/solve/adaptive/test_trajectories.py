"""Every stored trajectory, by default and at a tight tolerance, and by the stiff method."""

from pathlib import Path

import delay_problems
import numpy as np
import pytest
import sympy

import cepi
from cepi import t

HISTORIES = {
    "ripple": 5e-4 * (1 + cepi.sin(t) / 2),
    "cosine": cepi.cos(sympy.pi / 2 * (t + 0.5)),
    "sine": cepi.sin(sympy.pi / 2 * (t + 0.5)),
}
# How much these magnify an error: by chaos, by the depth of a trough, or by doubling every slope each half unit.
SENSITIVE = {"lorenz": 30, "mackey_glass tau=25": 30, "neutral_linear alpha=2": 100, "sqir": 30, "sqeir": 30}
STORED_DIGITS = 1e-9


def keyword(text):
    name, value = text.split("=")
    return name, HISTORIES.get(value, value) if value[0].isalpha() else float(value)


def blocks():
    text = Path(__file__).with_name("trajectories.txt").read_text()
    for block in text.strip().split("\n\n")[1:]:
        head, *rows = block.splitlines()
        yield pytest.param(head, {row.split()[0]: np.array(row.split()[1:], float) for row in rows}, id=head[:60])


@pytest.mark.parametrize(("head", "rows"), list(blocks()))
def test_trajectory(head, rows):
    name, *keywords = head.split()
    model = (getattr(delay_problems, name, None) or getattr(cepi.models, name))(**dict(map(keyword, keywords)))
    gain = next((gain for start, gain in SENSITIVE.items() if head.startswith(start)), 3)
    for method, rtol in (("auto", 1e-6), ("auto", 1e-11), ("stiff", 1e-7)):
        solution = cepi.simulate(model, rows["t"], method=method, rtol=rtol)
        for state in rows.keys() - {"t"}:
            truth = rows[state]
            # A state that changes sign is judged by its amplitude, and any other by its own size.
            size = np.abs(truth).max() if truth.min() <= 0 else truth
            error = (np.abs(solution[state][1:] - truth) / size).max()
            assert error < gain * rtol + STORED_DIGITS, (state, method, rtol)
