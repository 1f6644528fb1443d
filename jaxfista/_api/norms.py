"""Penalties that are norms, at least near zero, and their dual norms."""

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxfista._jax import tree
from jaxfista._jax.batching import while_loop
from jaxfista._jax.node import replace
from jaxfista._jax.tree import Tree
from jaxfista._linear import factor
from jaxfista._problem.terms import Terms, with_intercept
from jaxfista.prox import L1, MCP, SCAD, GroupL2, Nuclear, Penalty, Pinball, SortedL1
from jaxfista.prox._combine import ByPart
from jaxfista.prox._entrywise import Chained
from jaxfista.prox._piecewise import Piecewise

_MOST_STEPS = 50  # of Dinkelbach's method, which converges faster than linearly


class NoNorm(TypeError, ValueError):
    """A penalty is not one that has a dual norm here."""


def refuse_pinball(penalty: Penalty) -> Penalty:
    """Refuse a penalty that would be taken for `L1` once it is bound."""
    if tree.nodes_of(Pinball, penalty):
        raise NoNorm("`penalty` must be a norm here, which Pinball is not.")
    return penalty


def on_coef(terms: Terms, x: Tree) -> tuple[Penalty, Tree]:
    """Return the penalty, and the part of x that it acts on."""
    if with_intercept(terms.smooth) and isinstance(terms.penalty, ByPart):
        return terms.penalty.parts.coef, x.coef
    return terms.penalty, x


def as_norm(penalty: Penalty, x: Tree) -> Penalty:
    """Return the norm, perhaps on a cone, that a fitted penalty is like near zero."""
    if isinstance(penalty, MCP | SCAD):
        return L1(penalty.weight)._fitted(x)._times(penalty._factor)
    if isinstance(penalty, Chained):
        return replace(penalty, core=as_norm(penalty.core, x), ridge=Piecewise())
    if isinstance(penalty, Piecewise) and penalty.right is not None:
        return replace(penalty, curvature=None)
    require_one_norm(penalty)
    return penalty


def ratio(size: Array, weight: Array) -> Array:
    """Divide, where zero over anything is zero."""
    return jnp.where(size == 0, 0, size / jnp.where(size == 0, 1, weight))


def require_one_norm(penalty: Penalty) -> None:
    """Refuse a fitted penalty that is more than a norm, or `L1` and a ridge."""
    is_lasso = (
        isinstance(penalty, Piecewise) and penalty.right is not None and penalty.lower is None
    )
    if not (is_lasso or isinstance(penalty, GroupL2 | SortedL1 | Nuclear)):
        raise NoNorm("`penalty` must be L1, L1 + SquaredL2, GroupL2, SortedL1 or Nuclear here.")


def dual_norm(norm: Penalty, v: Tree) -> Array:
    """Return the greatest ⟨v, x⟩ for which the norm of x is 1."""
    if isinstance(norm, Piecewise) and norm.lower is None:
        return tree.largest(jax.tree.map(lambda a, w: ratio(jnp.abs(a), w), v, norm.right))
    if isinstance(norm, GroupL2):
        return jnp.max(ratio(tree.safe_sqrt(norm._sums(tree.product(v, v))), norm._weights(v)))
    if isinstance(norm, SortedL1):
        return jnp.max(ratio(jnp.cumsum(jnp.sort(jnp.abs(v))[::-1]), jnp.cumsum(norm.weight)))
    if isinstance(norm, Nuclear):
        return ratio(factor.svd(v, compute_uv=False)[0], norm.weight)
    return _by_prox(norm, v)


def _by_prox(norm: Penalty, v: Tree) -> Array:
    """Dinkelbach's method: the prox at one ratio of ⟨v, x⟩ to the norm has a larger one."""
    fixed, target = jax.lax.stop_gradient((norm, v))
    one = jnp.ones((), tree.real_dtype(v))

    def improved(last: tuple[Array, Array, Tree]) -> tuple[Array, Array, Tree]:
        x = fixed._times(last[1])._prox(target, tree.fill(target, one))
        reached = ratio(tree.dot(target, x), fixed.value(x))
        gains = reached > last[1]
        return jnp.where(gains, last[0] + 1, _MOST_STEPS), *tree.select(
            gains, (reached, x), last[1:]
        )

    first = jnp.int32(0), 0 * one, optax.tree.zeros_like(target)
    x = while_loop(lambda last: last[0] < _MOST_STEPS, improved, first)[2]
    return ratio(tree.dot(v, x), norm.value(x))


def unpenalised(norm: Penalty, x: Tree) -> Tree:
    """Say which entries have no weight."""
    if isinstance(norm, Chained):
        free, weights = unpenalised(norm.core, x), getattr(norm.before, "right", None)
        return free if weights is None else free & (weights == 0)
    if isinstance(norm, Piecewise):
        return jax.tree.map(lambda w: w == 0, norm.right)
    if isinstance(norm, GroupL2):
        return jnp.broadcast_to(norm._spread(norm._weights(x), x) == 0, x.shape)
    return jnp.bool_(False)
