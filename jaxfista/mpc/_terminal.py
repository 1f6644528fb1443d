"""The cost of the infinite horizon: the algebraic Riccati equation, solved by doubling."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxfista._jax.node import replace
from jaxfista._jax.sharding import varying_like
from jaxfista._jax.tree import epsilon
from jaxfista._linear import factor
from jaxfista.mpc._riccati import Stage, riccati_step

_DOUBLINGS = 40


def infinite_horizon(stage: Stage) -> Array:
    """Return the solution that stabilises every mode that it can, or NaN if there is none.

    Doubling from zero leaves alone an unstable mode that the cost does not see. A cost that sees
    every mode faintly then gives a start from which doubling finds the stabilising solution.
    """
    fixed, eps = jax.lax.stop_gradient(stage), epsilon(stage.A)
    # Fainter than the rounding of Q, it could leave a mode with a negative cost.
    faint = eps**0.5 * _natural_weights(fixed) + 16 * len(fixed.Q) * eps * jnp.diag(fixed.Q)
    costs = jnp.stack([fixed.Q, fixed.Q + jnp.diag(faint)])
    (plain, seeing), counts = jax.vmap(
        lambda Q: _doubled(replace(fixed, Q=Q), jnp.zeros_like(Q), eps, 0)
    )(costs)
    unstable = _is_unstable(riccati_step(plain, fixed)[1].closed)
    start = jnp.where(unstable & jnp.all(jnp.isfinite(seeing)), seeing, plain)
    # This corrects the rounding of the start, and runs long enough to carry the derivatives.
    return _doubled(stage, start, eps**0.5, jnp.max(counts))[0]


def _doubled(stage: Stage, start: Array, tol: float, least: Array | int) -> tuple[Array, Array]:
    """Return the limit of the recursion from `start` and the doublings it took, or NaN and 0."""
    following, regulator = riccati_step(start, stage)
    identity = jnp.eye(len(start), dtype=start.dtype)

    def double(carry: tuple[Array, ...], count: Array) -> tuple[tuple[Array, ...], Array]:
        A, reach, P = carry
        both = factor.solve(identity + reach @ P, jnp.hstack([A, reach]))
        damped, shared = jnp.split(both, 2, axis=1)
        change = A.T @ P @ damped
        sizes = jnp.abs(jnp.diag(P)) + jnp.abs(jnp.diag(start))
        settled = jnp.all(jnp.abs(jnp.diag(change)) <= tol * sizes) & (count >= least)
        # Once P has settled A is dropped: a mode that the cost ignores could otherwise overflow.
        A = jnp.where(settled, 0, A)
        return (A @ damped, reach + A @ shared @ A.T, P + change), settled

    reach = regulator.steer @ regulator.steer.T
    first: tuple[Array, ...] = regulator.closed, reach, following - start
    counts = jnp.arange(_DOUBLINGS, dtype=jnp.int32)
    (_, _, P), settled = jax.lax.scan(double, varying_like(first, lambda: first), counts)
    P = jnp.where(settled[-1], start + (P + P.T) / 2, jnp.nan)
    return P, jnp.argmax(settled).astype(jnp.int32)


def _natural_weights(stage: Stage) -> Array:
    """Return a weight for each state in its own units: what it costs to leave, or else to move."""
    A, reach, seen = stage.A, stage.B @ factor.solve(stage.R, stage.B.T), stage.Q
    for _ in range((len(A) - 1).bit_length()):
        more = A @ A, reach + A @ reach @ A.T, seen + A.T @ seen @ A
        fits = jnp.all(jnp.isfinite(jnp.stack(more)))
        A, reach, seen = (
            jnp.where(fits, *pair) for pair in zip(more, (A, reach, seen), strict=True)
        )
    moving, leaving = jnp.diag(reach), jnp.diag(seen)
    moving = jnp.where(moving > 0, 1 / moving, 0)
    return jnp.where(leaving > 0, jnp.minimum(leaving, moving), moving)


def _is_unstable(closed: Array) -> Array:
    """Say whether a high power overflows, which unlike a norm does not depend on the units."""
    squarings = jnp.finfo(closed.dtype).nmant // 2 + 4
    power = jax.lax.fori_loop(0, squarings, lambda _, matrix: matrix @ matrix, closed)
    return ~jnp.all(jnp.isfinite(power))
