"""The bounded rows as a linear function of the whitened inputs, in time linear in the horizon."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxfista._jax.sharding import varying_like
from jaxfista._programs.matrices import Explicit, Matrices
from jaxfista.mpc._riccati import Stage, each, factorise

# Up to so many inputs and rows in a plan, one dense product is faster than a walk along it.
_MOST_INPUTS, _MOST_ROWS = 256, 512


class Staged(Matrices):
    """s⁺ = As + Bw from s₀ = 0, with the rows Cs + Dw. Each has a leading axis over the horizon."""

    A: Array
    B: Array
    C: Array
    D: Array

    @property
    def stored(self) -> bool:
        return False

    def rows(self, x: Array) -> Array:
        w = x.reshape(len(self.B), -1)
        return (each(self.C, _states(self.A, each(self.B, w))) + each(self.D, w)).ravel()

    def adjoint(self, y: Array) -> Array:
        y = y.reshape(len(self.C), -1)
        slopes = _states(self.A.mT, each(self.C.mT, y), reverse=True)
        return (each(self.B.mT, slopes) + each(self.D.mT, y)).ravel()

    def inverse(self, weights: Array, shift: Array) -> Callable[[Array], Array]:
        weights = weights.reshape(len(self.C), -1, 1)
        C, D, identity = self.C, self.D, jnp.eye(self.B.shape[2], dtype=weights.dtype)[None]
        R = (1 + shift) * identity + D.mT @ (weights * D)
        stages = Stage(self.A, self.B, C.mT @ (weights * C), D.mT @ (weights * C), R)
        regulator = factorise(stages, jnp.zeros_like(self.A[0]))[0]

        def solve(v: Array) -> Array:
            offsets = regulator.offsets(-v.reshape(len(C), -1), jnp.zeros_like(self.A[:, 0]))
            states = _states(regulator.closed, each(self.B, offsets))
            return (offsets - each(regulator.gain, states)).ravel()

        return solve

    def at_its_fastest(self) -> Matrices:
        """Return the same map, as a dense matrix if that is small."""
        horizon, rows, inputs = self.D.shape
        if horizon * inputs > _MOST_INPUTS or horizon * rows > _MOST_ROWS:
            return self
        columns = jnp.eye(horizon * inputs, dtype=self.D.dtype)
        return Explicit(None, jax.vmap(self.rows, out_axes=1)(columns))


def _states(A: Array, b: Array, reverse: bool = False) -> Array:
    """Return the state before each step of s⁺ = As + b, from rest."""
    at_rest = varying_like(jnp.zeros_like(b[0]), lambda: (A, b))
    advance = lambda s, step: (step[0] @ s + step[1], s)  # noqa: E731
    return jax.lax.scan(advance, at_rest, (A, b), reverse=reverse)[1]
