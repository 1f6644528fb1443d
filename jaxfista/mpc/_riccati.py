"""The unconstrained problem, solved in time linear in the horizon.

Everything runs through the closed loop A − BK, which is stable even if the plant is not, so no
power of A is ever formed.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import cho_solve

from jaxfista._jax.node import Node
from jaxfista._jax.sharding import varying_like
from jaxfista._jax.tree import epsilon

_DOUBLINGS = 40


class Stage(Node):
    """s⁺ = As + Bu at the cost ½sᵀQs + uᵀCs + ½uᵀRu."""

    A: Array
    B: Array
    Q: Array
    C: Array
    R: Array


class Regulator(Node):
    """The Riccati factorisation. All but B have a leading axis over the horizon."""

    B: Array
    gains: Array  # K
    closed: Array  # A − BK
    inverses: Array  # (R + BᵀPB)⁻¹

    def respond(self, s0: Array, prices: Array) -> Array:
        """Return the rows z_k = (u_k, s_{k+1}) that minimise the cost plus Σ ⟨prices_k, z_k⟩."""
        on_inputs, on_states = jnp.split(prices, [self.B.shape[1]], axis=1)

        def backward(slope: Array, stage: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            closed, on_state, through_input = stage
            return (slope + on_state) @ closed - through_input, slope + on_state

        def forward(s: Array, stage: tuple[Array, Array]) -> tuple[Array, Array]:
            following = stage[0] @ s + stage[1]
            return following, following

        s0 = varying_like(s0, lambda: (self, prices))
        through_inputs = _each(self.gains.mT, on_inputs)
        stages = self.closed, on_states, through_inputs
        _, slopes = jax.lax.scan(backward, jnp.zeros_like(s0), stages, reverse=True)
        offsets = -_each(self.inverses, on_inputs + slopes @ self.B)
        _, states = jax.lax.scan(forward, s0, (self.closed, offsets @ self.B.T))
        inputs = offsets - _each(self.gains, jnp.concatenate([s0[None], states[:-1]]))
        return jnp.concatenate([inputs, states], axis=1)

    def compliance(self) -> Array:
        """Return how far each entry of the response falls for a unit price on that entry."""

        def forward(spread: Array, stage: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            gain, closed, inverse = stage
            following = closed @ spread @ closed.T + self.B @ inverse @ self.B.T
            of_inputs = jnp.diag(gain @ spread @ gain.T + inverse)
            return following, jnp.concatenate([of_inputs, jnp.diag(following)])

        stages = self.gains, self.closed, self.inverses
        return jax.lax.scan(forward, jnp.zeros_like(self.closed[0]), stages)[1]


def _each(matrices: Array, vectors: Array) -> Array:
    # jaxlib 0.10.2 miscompiles the negated sum of a broadcast product in a large float32 batch.
    return jnp.einsum("kij,kj->ki", matrices, vectors)


def factorise(stage: Stage, terminal: Array, horizon: int) -> Regulator:
    """Run the Riccati recursion. The result is NaN if the cost leaves some input undetermined."""
    A, B, identity = stage.A, stage.B, jnp.eye(len(stage.R), dtype=terminal.dtype)

    def backward(P: Array, _: None) -> tuple[Array, tuple[Array, Array, Array]]:
        inverse = cho_solve((jnp.linalg.cholesky(stage.R + B.T @ P @ B), True), identity)
        gain = inverse @ (stage.C + B.T @ P @ A)
        closed, cross = A - B @ gain, gain.T @ stage.C
        # Joseph's form, which keeps P semidefinite under rounding.
        P = closed.T @ P @ closed + stage.Q + gain.T @ stage.R @ gain - cross - cross.T
        return (P + P.T) / 2, (gain, closed, inverse)

    terminal = varying_like(terminal, lambda: stage)
    return Regulator(B, *jax.lax.scan(backward, terminal, length=horizon, reverse=True)[1])


def infinite_horizon(stage: Stage) -> Array:
    """Solve the algebraic Riccati equation by doubling. The result is NaN if that fails."""
    decoupling = jnp.linalg.solve(stage.R, stage.C)
    identity = jnp.eye(len(stage.A), dtype=stage.A.dtype)

    def double(
        carry: tuple[Array, Array, Array], _: None
    ) -> tuple[tuple[Array, Array, Array], None]:
        A, reach, P = carry
        damped, shared = jnp.split(
            jnp.linalg.solve(identity + reach @ P, jnp.hstack([A, reach])), 2, axis=1
        )
        change = A.T @ P @ damped
        # Once P has settled A is dropped: a mode that the cost ignores could otherwise overflow.
        settled = jnp.max(jnp.abs(change)) <= epsilon(P) * jnp.max(jnp.abs(P))
        return (jnp.where(settled, 0, A @ damped), reach + A @ shared @ A.T, P + change), None

    reach = stage.B @ jnp.linalg.solve(stage.R, stage.B.T)
    first = stage.A - stage.B @ decoupling, reach, stage.Q - stage.C.T @ decoupling
    (A, _, P), _ = jax.lax.scan(double, varying_like(first, lambda: stage), length=_DOUBLINGS)
    return jnp.where(jnp.all(A == 0), (P + P.T) / 2, jnp.nan)
