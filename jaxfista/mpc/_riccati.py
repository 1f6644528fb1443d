"""The unconstrained problem, solved in time linear in the horizon.

Everything runs through the closed loop A − BK, which is stable even if the plant is not, so no
power of A is ever formed.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from jaxfista._jax.node import Node
from jaxfista._jax.precision import platform_precision
from jaxfista._jax.sharding import varying_like
from jaxfista._jax.tree import diagonal, epsilon, matmul
from jaxfista._linear.factor import cholesky, smooth_cholesky, solve_lower

_SHIFT = 0.75  # ε to this power, of its diagonal, makes a cost definite beyond its rounding.


class Stage(Node):
    """s⁺ = As + Bu at the cost ½sᵀQs + uᵀCs + ½uᵀRu."""

    A: Array
    B: Array
    Q: Array
    C: Array
    R: Array


class Regulator(Node):
    """A step of the Riccati factorisation, or with a leading axis, all of them.

    With u = v − Ks + root·w for the best offset v, the cost is ½‖w‖² above its least.
    """

    gain: Array  # K
    closed: Array  # A − BK
    root: Array  # root·rootᵀ = (R + BᵀPB)⁻¹
    steer: Array  # B·root

    def offsets(self, on_inputs: Array, on_states: Array) -> Array:
        """Return the v of each step, given linear costs on the rows u_k and s_{k+1}."""

        def backward(slope: Array, step: tuple[Array, ...]) -> tuple[Array, Array]:
            closed, on_state, through_input = step
            return matmul(slope + on_state, closed) - through_input, slope + on_state

        last = varying_like(jnp.zeros_like(on_states[0]), lambda: (self, on_inputs, on_states))
        steps = self.closed, on_states, each(self.gain.mT, on_inputs)
        slopes = jax.lax.scan(backward, last, steps, reverse=True)[1]
        return -each(self.root, each(self.root.mT, on_inputs) + each(self.steer.mT, slopes))


@functools.partial(jax.jit, inline=True)
@platform_precision
def each(matrices: Array, vectors: Array) -> Array:
    """Multiply step by step."""
    # jaxlib 0.10.2 miscompiles the negated sum of a broadcast product in a large float32 batch.
    return jnp.einsum("kij,kj->ki", matrices, vectors)


def _congruent(P: Array, closed: Array) -> Array:
    """Return closedᵀ·P·closed, by way of coordinates in which P is about the identity.

    In skewed ones both products cancel, and the second would magnify the rounding of the first.
    """
    identity, sizes = jnp.eye(len(P), dtype=P.dtype), diagonal(P)
    shift = epsilon(P) ** _SHIFT * jnp.where(sizes > 0, sizes, 1)
    root = cholesky(P + identity * shift[None])  # Any root serves, so it needs no derivative.
    root = jnp.where(jnp.isfinite(root[-1, -1]), root, identity)
    whitened, moved = solve_lower(root, solve_lower(root, P).T), root.T @ closed
    return moved.T @ whitened @ moved


def riccati_step(P: Array, stage: Stage) -> tuple[Array, Regulator]:
    """Return the cost to go one step earlier, and that step's regulator."""
    A, B, identity = stage.A, stage.B, jnp.eye(len(stage.R), dtype=P.dtype)
    root = solve_lower(smooth_cholesky(stage.R + B.T @ P @ B), identity).T
    gain = root @ (root.T @ (stage.C + B.T @ P @ A))
    closed, cross = A - B @ gain, gain.T @ stage.C
    # Joseph's form, which keeps P semidefinite under rounding.
    P = _congruent(P, closed) + stage.Q + gain.T @ stage.R @ gain - cross - cross.T
    return (P + P.T) / 2, Regulator(gain, closed, root, B @ root)


def factorise(stages: Stage, terminal: Array) -> tuple[Regulator, Array]:
    """Return the regulator, NaN if some input is undetermined, and the cost to go from s_{k+1}."""

    def backward(P: Array, stage: Stage) -> tuple[Array, tuple[Regulator, Array]]:
        earlier, regulator = riccati_step(P, stage)
        return earlier, (regulator, P)

    return jax.lax.scan(backward, varying_like(terminal, lambda: stages), stages, reverse=True)[1]
