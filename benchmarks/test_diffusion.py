"""An outbreak on 256 x 256 cells to t = 20, with a time error of at most 1e-4 in any cell."""

import functools
import math

import numpy as np
import pytest
from numba import njit
from spatial_models import spreading_spot

import cepi

CELLS, END, D = 256, 20.0, 1e-3
ROW = CELLS + 2
MODEL = spreading_spot()


@njit(fastmath=True, error_model="numpy")
def mirror(field):
    for j in range(ROW):
        field[j], field[(CELLS + 1) * ROW + j] = field[ROW + j], field[CELLS * ROW + j]
    for i in range(ROW):
        field[i * ROW], field[i * ROW + CELLS + 1] = field[i * ROW + 1], field[i * ROW + CELLS]


@njit(fastmath=True, error_model="numpy")
def euler_step(S, I, k, dt):
    """For the cell below index k + 1 of the flattened fields. Indices that cannot be negative let LLVM vectorise."""
    s, u, spread = S[k + ROW + 1], I[k + ROW + 1], D * CELLS**2
    new = 0.8 * s * u / (s + u)
    around_s = S[k + 1] + S[k + ROW] + S[k + ROW + 2] + S[k + 2 * ROW + 1]
    around_u = I[k + 1] + I[k + ROW] + I[k + ROW + 2] + I[k + 2 * ROW + 1]
    return s + dt * (spread * (around_s - 4 * s) + 1 - new - 0.1 * s), u + dt * (
        spread * (around_u - 4 * u) + new - 0.3 * u
    )


@njit(fastmath=True, error_model="numpy")
def predict(S, I, S_out, I_out, dt):
    for k in range(CELLS * ROW - 2):
        S_out[k + ROW + 1], I_out[k + ROW + 1] = euler_step(S, I, k, dt)


@njit(fastmath=True, error_model="numpy")
def correct(S, I, S_out, I_out, dt):
    for k in range(CELLS * ROW - 2):
        s, u = euler_step(S, I, k, dt)
        S_out[k + ROW + 1], I_out[k + ROW + 1] = 0.5 * (S_out[k + ROW + 1] + s), 0.5 * (I_out[k + ROW + 1] + u)


@njit(fastmath=True, error_model="numpy")
def heun(start, steps):
    """Two fused, vectorised passes a step over fields with ghost cells, and no stored slopes."""
    S, I, dt = np.full(ROW**2, 10.0), start.flatten(), END / steps
    S_ahead, I_ahead = np.empty_like(S), np.empty_like(I)
    for _ in range(steps):
        mirror(S)
        mirror(I)
        predict(S, I, S_ahead, I_ahead, dt)
        mirror(S_ahead)
        mirror(I_ahead)
        correct(S_ahead, I_ahead, S, I, dt)
    return S.reshape(ROW, ROW)[1:-1, 1:-1], I.reshape(ROW, ROW)[1:-1, 1:-1]


def by_numba():
    bell = np.exp(-(((np.arange(-1, CELLS + 1) + 0.5) / CELLS - 0.5) ** 2) / (2 * 0.05**2))
    return heun(np.outer(bell, bell), math.ceil(END * (8 * D * CELLS**2 + 1) / 2))  # The longest stable step.


def by_cepi(rtol=5e-4):
    solution = cepi.simulate(MODEL, [0, END], cells=CELLS, rtol=rtol, threads=1)
    return solution["S"][-1], solution["I"][-1]


CONTENDERS = {"cepi": by_cepi, "numba": by_numba}
truth = functools.cache(lambda: np.array(by_cepi(1e-7)))  # Heun's agreement with it checks it.


@pytest.mark.parametrize("contender", CONTENDERS)
def test_diffusion(race, contender):
    race("diffusion", contender, CONTENDERS[contender], lambda fields: np.abs(fields - truth()).max(), 1e-4, rounds=3)
