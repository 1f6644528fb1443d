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
from jaxfista._linear import factor


class Stage(Node):
    """s⁺ = As + Bu at the cost ½sᵀQs + uᵀCs + ½uᵀRu."""

    A: Array
    B: Array
    Q: Array
    C: Array
    R: Array


class Regulator(Node):
    """The Riccati factorisation. All but A and B have a leading axis over the horizon."""

    A: Array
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

    def follow(self, s0: Array, plan: Array, lower: Array, upper: Array) -> Array:
        """Return the rows of the plant itself, as its inputs track a plan within their bounds."""
        inputs, states = jnp.split(plan, [self.B.shape[1]], axis=1)

        def forward(s: Array, stage: tuple[Array, ...]) -> tuple[Array, Array]:
            gain, u, planned, low, high = stage
            u = u - gain @ (s - planned)
            u = jnp.where(u >= high, high, jnp.where(u <= low, low, u))
            s = self.A @ s + self.B @ u
            return s, jnp.concatenate([u, s])

        stages = self.gains, inputs, jnp.concatenate([s0[None], states[:-1]]), lower, upper
        return jax.lax.scan(forward, varying_like(s0, lambda: stages), stages)[1]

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


def riccati_step(stage: Stage, P: Array) -> tuple[Array, tuple[Array, Array, Array]]:
    """Return the cost to go one step earlier, and that step's entries of a `Regulator`."""
    A, B, identity = stage.A, stage.B, jnp.eye(len(stage.R), dtype=P.dtype)
    inverse = cho_solve((factor.cholesky(stage.R + B.T @ P @ B), True), identity)
    gain = inverse @ (stage.C + B.T @ P @ A)
    closed, cross = A - B @ gain, gain.T @ stage.C
    # Joseph's form, which keeps P semidefinite under rounding.
    P = closed.T @ P @ closed + stage.Q + gain.T @ stage.R @ gain - cross - cross.T
    return (P + P.T) / 2, (gain, closed, inverse)


def factorise(stage: Stage, terminal: Array, horizon: int) -> Regulator:
    """Run the Riccati recursion. The result is NaN if the cost leaves some input undetermined."""
    terminal = varying_like(terminal, lambda: stage)
    _, steps = jax.lax.scan(
        lambda P, _: riccati_step(stage, P), terminal, length=horizon, reverse=True
    )
    return Regulator(stage.A, stage.B, *steps)
