"""Sweeps: SQIR for 256 reporting delays, the growth with members, the cost of a Dask chunk, and memory."""

import functools
import subprocess
import sys

import numpy as np
import pytest
from loopback import local_client
from numba import njit
from numba_peers import SQIR_START

import cepi
from cepi.solve.sweep.cluster import CHUNKS_PER_THREAD

DELAYS, TIMES = np.linspace(0, 30, 256), np.linspace(0, 200, 2001)
SQIR, SIR = cepi.models.sqir(**SQIR_START), cepi.models.sir(S=0.99, I=0.01, R=0, gamma=0.2, mu=0)
CHECKED = slice(None, None, 5)


@njit(fastmath=True)
def rates(S, Q, I, R, U):
    g, h, beta, mu = 75.0 * U, 12.0 / (1.0 + U), 60.03125, 0.0125
    return (
        mu - beta * S * I - mu * S - g * S + h * Q,
        g * S - 0.3 * beta * Q * I - mu * Q - h * Q,
        beta * (S + 0.3 * Q) * I - (mu + 24.0) * I,
        24.0 * I - mu * R,
    )


@njit(fastmath=True)
def stencil(position, dt):
    """The cell and the Hermite weights of a point that lies `position` steps from the present one."""
    cell = int(np.ceil(position)) - 1
    s = position - cell
    return cell, 1 - s * s * (3 - 2 * s), s * s * (3 - 2 * s), dt * s * (1 - s) ** 2, -dt * s * s * (1 - s)


@njit(fastmath=True)
def read(C, I, n, weights):
    cell, a, b, c, d = weights
    return a * C[n + cell] + b * C[n + cell + 1] + c * I[n + cell] + d * I[n + cell + 1]


@njit(fastmath=True)
def rk4_sweep(delays, every):
    """RK4 with `every` steps to an output. The window is a difference of C, the integral of I. (4, delays, outputs)."""
    dt, L = 0.1 / every, 0.25
    before = int(31 / dt)
    out = np.empty((4, len(delays), 2001))
    Cs, Is = np.empty(before + 2000 * every + 2), np.full(before + 2000 * every + 2, 3e-4)
    Cs[: before + 1] = 3e-4 * dt * np.arange(-before, 1)
    for member, T in enumerate(delays):
        near = max(T / dt, 1.0)  # No delay but 0 is shorter than a step.
        near_half, far_half = stencil(0.5 - near, dt), stencil(0.5 - (T + L) / dt, dt)
        near_end, far_end = stencil(1 - near, dt), stencil(1 - (T + L) / dt, dt)
        S, Q, I, R, C, U, n = 0.4, 0.001, 3e-4, 0.5987, 0.0, 3e-4, before
        lagged, instant = (1 / L, 0.0) if T > 0 else (0.0, 1 / L)
        for row in range(2001):
            out[0, member, row], out[1, member, row], out[2, member, row], out[3, member, row] = S, Q, I, R
            for _ in range(every if row < 2000 else 0):
                half = lagged * read(Cs, Is, n, near_half) - read(Cs, Is, n, far_half) / L
                end = lagged * read(Cs, Is, n, near_end) - read(Cs, Is, n, far_end) / L
                a = rates(S, Q, I, R, U)
                I2, U2 = I + dt / 2 * a[2], half + instant * (C + dt / 2 * I)
                b = rates(S + dt / 2 * a[0], Q + dt / 2 * a[1], I2, R + dt / 2 * a[3], U2)
                I3, U3 = I + dt / 2 * b[2], half + instant * (C + dt / 2 * I2)
                c = rates(S + dt / 2 * b[0], Q + dt / 2 * b[1], I3, R + dt / 2 * b[3], U3)
                I4, U4 = I + dt * c[2], end + instant * (C + dt * I3)
                d = rates(S + dt * c[0], Q + dt * c[1], I4, R + dt * c[3], U4)
                C += dt / 6 * (I + 2 * (I2 + I3) + I4)
                S += dt / 6 * (a[0] + 2 * (b[0] + c[0]) + d[0])
                Q += dt / 6 * (a[1] + 2 * (b[1] + c[1]) + d[1])
                I += dt / 6 * (a[2] + 2 * (b[2] + c[2]) + d[2])
                R += dt / 6 * (a[3] + 2 * (b[3] + c[3]) + d[3])
                U, n = end + instant * C, n + 1
                Cs[n], Is[n] = C, I
    return out


@functools.cache
def truth():
    return rk4_sweep(DELAYS[CHECKED].copy(), 64)[2]


def error_of_i(values):
    return np.abs(np.asarray(values)[CHECKED] / truth() - 1).max()


def in_lanes(**options):
    return cepi.sweep(SQIR, {"T": DELAYS}, TIMES, **options)["I"]


def in_a_loop():
    return [cepi.simulate(SQIR.replace(T=T), TIMES)["I"] for T in DELAYS]


CONTENDERS = {
    ("sweep", "cepi"): lambda: in_lanes(threads=1),
    ("sweep", "loop of simulate"): in_a_loop,
    ("sweep", "numba RK4"): lambda: rk4_sweep(DELAYS, 2)[2],
    # RK4's step is the longest that meets the error in I, though Q then errs by 2e-4. Here every state meets it.
    ("sweep, rtol=1e-5", "cepi"): lambda: in_lanes(threads=1, rtol=1e-5),
    ("sweep, rtol=1e-5", "numba RK4"): lambda: rk4_sweep(DELAYS, 2)[2],
    ("sweep, two threads", "cepi"): lambda: in_lanes(threads=2),
    ("sweep, two threads", "one thread"): lambda: in_lanes(threads=1),
}


@pytest.mark.parametrize(("workload", "contender"), CONTENDERS)
def test_sweep(race, workload, contender):
    race(workload, contender, CONTENDERS[workload, contender], error_of_i, 1e-6)


def peaks(count, **options):
    """SIR members, with the error of their peaks against the closed form."""
    beta = np.linspace(0.3, 1, count)
    exact = 1 - 0.2 / beta * (1 + np.log(0.99 * beta / 0.2))
    return (
        lambda: cepi.sweep(SIR, {"beta": beta}, 100, summaries={"I": ["peak", "peak_time"]}, **options),
        lambda result: np.abs(result["I", "peak"] / exact - 1).max(),
    )


@pytest.mark.parametrize(("contender", "count"), [("cepi", 10**6), ("1e5 members", 10**5), ("1e4 members", 10**4)])
def test_growth(race, benchmark, contender, count):
    """The times are for one member, so linear growth is a ratio of 1."""
    count //= 100 if benchmark.disabled else 1
    race("sweep growth, a member of 1e6", contender, *peaks(count, threads=1), 1e-6, rounds=3, units=count)


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    with local_client(2, tmp_path_factory.mktemp("dask")) as client:
        yield client


@pytest.mark.parametrize("contender", ["cepi", "no cluster"])
def test_dask_chunk(race, client, contender):
    """Each chunk is one member, whose own work is next to nothing. The times are for one chunk."""
    chunks = 2 * CHUNKS_PER_THREAD
    options = {"client": client} if contender == "cepi" else {"threads": 1}
    race("sweep, a Dask chunk", contender, *peaks(chunks, **options), 1e-6, rounds=20, units=chunks)


@pytest.mark.parametrize("contender", ["cepi", "two threads"])
def test_dask_trajectories(race, client, contender):
    """The first workload on two workers, which send 20 MB back."""
    options = {"client": client} if contender == "cepi" else {"threads": 2}
    race("sweep on Dask", contender, lambda: in_lanes(**options), error_of_i, 1e-6, rounds=10)


MILLION = """
import re, numpy as np, cepi
grid = {"beta": np.linspace(0.3, 1, 1000), "gamma": np.linspace(0.1, 0.3, 1000)}
summaries = {"I": ["peak", "peak_time", "minimum", "final", "mean"], "R": "final"}
result = cepi.sweep(cepi.models.sir(S=0.99, I=0.01, R=0, mu=0), grid, 100, summaries=summaries)
print(result.stats["lanes"], re.search(r"VmHWM:\\s*(\\d+) kB", open("/proc/self/status").read())[1])
"""


@pytest.mark.skipif(sys.platform != "linux", reason="it reads the peak memory from /proc")
def test_a_million_members_fit_in_200_megabytes(record_property):
    """The whole process, with its imports."""
    members, kilobytes = map(int, subprocess.check_output([sys.executable, "-c", MILLION]).split())
    record_property("memory", f"a million members, the whole process: {kilobytes * 1024 / 1e6:.0f} MB")
    assert members == 10**6
    assert kilobytes * 1024 < 200e6
