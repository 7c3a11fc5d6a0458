"""Spatial models and small tools that several tests and the benchmark share."""

import numpy as np
from scipy.fft import dct

import cepi
from cepi import exp, x, y


def field(initial, rhs=None, D=1.0, domain=((0, 1),)):
    """One field u, with u_t = div(D grad u) + rhs(u)."""
    m = cepi.Model("one field", domain=domain)
    (u,) = m.compartments(u=initial)
    m.diffusion(u, D)
    if rhs is not None:
        m.equation(u, rhs(u))
    return m


def fisher(initial, length):
    return field(initial, lambda u: u * (1 - u), domain=[(0, length)])


def spreading_spot():
    """An outbreak that starts in the middle of the unit square."""
    m = cepi.Model("spreading spot", domain=[(0, 1), (0, 1)])
    S, I = m.compartments(S=10, I=exp(-((x - 0.5) ** 2 + (y - 0.5) ** 2) / (2 * 0.05**2)))
    m.flow(None, S, 1)
    m.infection(S, I, 0.8 * S * I / (S + I))
    m.flow(S, None, 0.1 * S)
    m.flow(I, None, 0.3 * I)
    m.diffusion(S, 1e-3)
    m.diffusion(I, 1e-3)
    return m


def brusselator(D, length, **initial):
    m = cepi.Model("Brusselator", domain=[(0, side) for side in np.atleast_1d(length)])
    u, v = m.compartments(**{"u": 2, "v": 1.5, **initial})
    a, b, spread = m.parameters(a=2, b=3, D=D)
    m.equation(u, a - (b + 1) * u + u**2 * v)
    m.equation(v, b * u - u**2 * v)
    m.diffusion(u, 1)
    m.diffusion(v, spread)
    return m


def lattice_rate(cells, mode=1, length=1.0):
    """The rate at which unit diffusion on equal cells damps cos(mode pi x / length)."""
    return (2 * cells / length * np.sin(mode * np.pi / (2 * cells))) ** 2


def at_shares(values, shares):
    """Fields of shape (t, x) or (t, x, y) at those shares of each axis, by their cosine series."""
    for axis in range(1, values.ndim):
        count = values.shape[axis]
        series = np.moveaxis(dct(values, axis=axis), axis, -1) / count
        series[..., 0] /= 2
        values = np.moveaxis(series @ np.cos(np.pi * np.outer(np.arange(count), shares)), -1, axis)
    return values
