"""The bounded rows as a linear function of the whitened inputs, in time linear in the horizon."""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from jaxfista._jax.sharding import varying_like
from jaxfista._jax.slices import by_platform
from jaxfista._jax.tree import matmul
from jaxfista._multipliers.matrices import Explicit, Matrices
from jaxfista.mpc._riccati import Regulator, Stage, each, factorise

# Up to so many inputs and rows in a plan, one dense product is faster than a walk along it.
_MOST_INPUTS, _MOST_ROWS = 256, 512
_MOST_FACTORISED = 2**18  # entries, of which each member of a batch needs a few copies

_Step = tuple[Array, Array]  # A and b


class Staged(Matrices):
    """s⁺ = As + Bw from s₀ = 0, with the rows Cs + Dw. Each has a leading axis over the horizon."""

    A: Array
    B: Array
    C: Array
    D: Array

    def rows(self, x: Array) -> Array:
        w = x.reshape(len(self.B), -1)
        return (each(self.C, _states(self.A, each(self.B, w))) + each(self.D, w)).ravel()

    def adjoint(self, y: Array) -> Array:
        y = y.reshape(len(self.C), -1)
        slopes = _states(self.A.mT, each(self.C.mT, y), reverse=True)
        return (each(self.B.mT, slopes) + each(self.D.mT, y)).ravel()

    def factorised(self, weights: Array, shift: Array) -> Regulator:
        weights = weights.reshape(len(self.C), -1, 1)
        C, D, identity = self.C, self.D, jnp.eye(self.B.shape[2], dtype=weights.dtype)[None]
        R = (1 + shift) * identity + D.mT @ (weights * D)
        stages = Stage(self.A, self.B, C.mT @ (weights * C), D.mT @ (weights * C), R)
        return factorise(stages, jnp.zeros_like(self.A[0]))[0]

    def solve(self, factors: Regulator, v: Array) -> Array:
        offsets = factors.offsets(-v.reshape(len(self.C), -1), jnp.zeros_like(self.A[:, 0]))
        states = _states(factors.closed, each(self.B, offsets))
        return (offsets - each(factors.gain, states)).ravel()

    def at_its_fastest(self) -> Matrices:
        """Return the same map, as a dense matrix if that is small."""
        horizon, rows, inputs = self.D.shape
        large = horizon * inputs > _MOST_INPUTS or horizon * rows > _MOST_ROWS
        return self if large else self._dense()

    def at_its_most_exact(self) -> Matrices:
        """Return it as a dense matrix if a derivative can afford the singular values of that."""
        return self if len(self.D) * self.D.size > _MOST_FACTORISED else self._dense()

    def _dense(self) -> Explicit:
        columns = jnp.eye(len(self.D) * self.D.shape[2], dtype=self.D.dtype)
        return Explicit(None, jax.vmap(self.rows, out_axes=1)(columns))


@functools.partial(jax.jit, static_argnames="reverse")
def _states(A: Array, b: Array, reverse: bool = False) -> Array:
    """Return the state before each step of s⁺ = As + b, from rest."""

    def in_turn(A: Array, b: Array) -> Array:
        def advance(s: Array, step: _Step) -> tuple[Array, Array]:
            return matmul(step[0], s) + step[1], s

        at_rest = varying_like(jnp.zeros_like(b[0]), lambda: (A, b))
        return jax.lax.scan(advance, at_rest, (A, b), reverse=reverse)[1]

    def by_doubling(A: Array, b: Array) -> Array:
        def composed(first: _Step, second: _Step) -> _Step:
            return second[0] @ first[0], each(second[0], first[1]) + second[1]

        after = jnp.pad(jax.lax.associative_scan(composed, (A, b), reverse)[1], ((1, 1), (0, 0)))
        return varying_like(after[2:] if reverse else after[:-2], lambda: (A, b))

    return by_platform(in_turn, by_doubling, A, b)
