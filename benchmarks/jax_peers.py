"""SIQRI's upwind scheme in JAX, compiled, with its gradient by automatic differentiation."""

import functools

import jax
import jax.numpy as jnp


def siqri(cells, dt, da):
    """The first state, and the step from a state and a screening rate to the next state and the gain."""
    ages = da * jnp.arange(1, cells + 1)
    beta, phi = (jnp.where(ages > a, 0.008 * (ages - a) ** 2 * jnp.exp(-0.1 * (ages - a)), 0) for a in (5, 10))

    def step(state, v):
        S, R, i, q = state
        J = da * jnp.sum(beta * i)
        screened = v * i / (1 + 0.5 * (S + R + da * jnp.sum(i + q)))
        younger_i, younger_q = jnp.append(S * J + 0.4 * R, i[:-1]), jnp.append(0.0, q[:-1])
        following = (
            S + dt * (0.01 - 0.02 * S - S * J),
            R + dt * (da * jnp.sum(phi * q) - 0.42 * R),
            i - dt / da * (i - younger_i) - dt * (0.02 * i + screened),
            q - dt / da * (q - younger_q) + dt * (screened - (0.02 + phi) * q),
        )
        return following, dt * da * jnp.sum(screened - 0.2 * i - 0.002 * v - 0.01 * v**2)

    return (jnp.float64(0.9), jnp.float64(0), 0.01 * jnp.exp(-0.1 * ages), jnp.zeros(cells)), step


@jax.jit
def upwind_siqri():
    """I at every 400th of 4000 steps on 2000 cells."""
    start, step = siqri(2000, 0.05, 0.1)

    def stretch(state, _):
        state = jax.lax.fori_loop(0, 400, lambda _, inner: step(inner, 0.1)[0], state)
        return state, 0.1 * state[2].sum()

    return jnp.append(0.1 * start[2].sum(), jax.lax.scan(stretch, start, length=10)[1])


@functools.partial(jax.jit, static_argnames=("dt", "da"))
@jax.value_and_grad
def screening_value_and_gradient(v, dt, da):
    start, step = siqri(v.shape[1], dt, da)
    return jax.lax.scan(step, start, v)[1].sum()
