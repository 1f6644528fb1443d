"""The plant under its regulator: the trajectories that it follows, and their rounding."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxfista._jax.node import Node, replace
from jaxfista._jax.precision import platform_precision
from jaxfista._jax.sharding import varying_like
from jaxfista._jax.tree import diagonal, epsilon
from jaxfista._linear.compensated import residual
from jaxfista.mpc._riccati import Regulator


class Trajectory(Node):
    """One row for each step."""

    inputs: Array
    states: Array  # s₁ … s_N
    asked: Array  # the inputs before their bounds were applied


class Plant(Node):
    """s⁺ = As + Bu + drift. All but `amplification` have a leading axis over the horizon."""

    A: Array
    B: Array
    drift: Array
    regulator: Regulator
    amplification: Array  # of an error made in state j at every step, at its worst in state i

    @platform_precision
    def follow(self, s0: Array, offsets: Array, limits: tuple[Array, Array] | None) -> Trajectory:
        """Apply u = offset − Ks, kept within the limits."""

        def forward(s: Array, step: Any) -> tuple[Array, Trajectory]:
            A, B, drift, gain, offset, limits = step
            u = asked = offset - gain @ s
            if limits is not None:
                u = jnp.where(u >= limits[1], limits[1], jnp.where(u <= limits[0], limits[0], u))
            s = A @ s + B @ u + drift
            return s, Trajectory(u, s, asked)

        steps = self.A, self.B, self.drift, self.regulator.gain, offsets, limits
        return jax.lax.scan(forward, varying_like(s0, lambda: steps), steps)[1]

    def errors(self, s0: Array, path: Trajectory) -> Trajectory:
        """Return what to add to a trajectory for it to obey the plant far beyond its rounding."""
        before = jnp.concatenate([s0[None], path.states[:-1]])
        matrices = jnp.concatenate([self.A, self.B, self.drift[..., None]], axis=2)
        causes = jnp.hstack([before, path.inputs, jnp.ones_like(before[:, :1])])
        defects = jax.vmap(residual)(matrices, causes, path.states)
        return replace(self, drift=defects).follow(0 * s0, jnp.zeros_like(path.inputs), None)

    @platform_precision
    def rounding(self, inputs: Array, states: Array) -> tuple[Array, Array]:
        """Return the rounding of each input and state, in a trajectory with entries this large."""
        A, B, drift, gain = (
            jnp.max(jnp.abs(a), axis=0) for a in (self.A, self.B, self.drift, self.regulator.gain)
        )
        inputs += gain @ states
        states = self.amplification @ (states + A @ states + B @ inputs + drift)
        return 4 * epsilon(A) * inputs, 4 * epsilon(A) * states


def spreads(regulator: Regulator) -> tuple[Array, Array]:
    """Return the covariance of each s_k if w is white noise, and a plant's `amplification`."""

    def forward(carry: Any, step: Regulator) -> Any:
        spread, error, worst = carry
        error = step.closed @ error + jnp.eye(len(error), dtype=error.dtype)
        following = step.closed @ spread @ step.closed.T + step.steer @ step.steer.T
        return (following, error, jnp.maximum(worst, jnp.abs(error))), spread

    zeros = jnp.zeros_like(regulator.closed[0])
    first = varying_like((zeros, zeros, zeros), lambda: regulator)
    (*_, worst), spread = jax.lax.scan(forward, first, regulator)
    return spread, worst


def variances(C: Array, D: Array, spread: Array) -> Array:
    """Return that of each row of Cs + Dw at each step, if w is white noise."""
    return jnp.sum((C @ spread) * C, axis=2) + jnp.sum(D * D, axis=2)


def blur(regulator: Regulator, spread: Array, to_go: Array) -> Array:
    """Estimate the relative error that the rounding of the cost to go leaves in a plan.

    It is ε times the terms of that cost, for inputs of unit cost. Those terms are large where they
    cancel, as they do if the states are nearly dependent. No residual shows this error.
    """
    of_states = variances(regulator.closed, regulator.steer, spread)
    return epsilon(to_go) * jnp.max(jnp.sum(jax.vmap(diagonal)(to_go) * of_states, axis=1))
