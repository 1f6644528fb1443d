"""The KKT test. Each row and each entry is judged by itself, so that a large one hides no other."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxfista._jax import tree, vector
from jaxfista._jax.node import Node
from jaxfista._jax.tree import Tree
from jaxfista._optimality.report import share

NEGLIGIBLE = 0.75  # A bound below ε to this power, beside the others, is zero but for rounding.
SMALL_BOUND = 16  # A bound below its row's typical size is held to so many times the tolerance.
LEAST_LENGTH = 0.25  # An x that is shorter than ε to this power, of a typical one, counts as that.
_ROW_ROUNDINGS, _BALANCE_ROUNDINGS = 16, 64  # times ε and the terms of a sum: what it may be off by
_EXCUSED = 4  # times the tolerance: the most that the rounding of large multipliers may add


class Errors(Node):
    """The errors of some conditions, and what each is allowed."""

    errors: Tree
    allowed: Tree


class Misses(Node):
    """The largest error over what it is allowed, so that at most 1 passes."""

    of_rows: Array
    of_balance: Array

    @property
    def worst(self) -> Array:
        """The larger of the two."""
        return jnp.maximum(self.of_rows, self.of_balance)


def certify(rows: Errors, balance: Errors) -> Misses:
    """Judge feasibility with complementarity, and stationarity."""
    shares = (
        jax.tree.map(lambda error, allowed: share(jnp.abs(error), allowed), own.errors, own.allowed)
        for own in (rows, balance)
    )
    return Misses(*tree.totals(peaks=[*shares]))


def row_allowance(
    bound: Array, typical: Array, terms: Array, is_hard: Array | bool, tol: Array | float
) -> Array:
    """Return the slack that a row may have. Its `typical` size stands in for a bound of zero."""
    eps = tree.epsilon(terms)
    is_held = is_hard & (bound > eps**NEGLIGIBLE * typical)
    typical = jnp.where(is_held, jnp.minimum(typical, SMALL_BOUND * bound), typical)
    return tol * jnp.maximum(bound, typical) + _ROW_ROUNDINGS * eps * terms


class Balance(Node):
    """The sizes of what makes up ∇φ + Dᴴy, in units that make the curvature about 1."""

    x: Array
    cost: Array  # the terms of ∇φ
    terms: Array  # all of them
    curvature: Array  # the Hessian's diagonal
    typical: Array  # the size of an entry of x, as the data tells it

    def allowance(self, tol: Array | float, own_tol: Array | float) -> Array:
        """Return the error that each entry may have: beside the whole, and beside its own terms."""
        eps, typical = tree.epsilon(self.x), self.typical
        length, cost, largest = tree.totals(peaks=[abs(self.x), self.cost, self.terms])
        size = jnp.maximum(cost, jnp.clip(length, eps**LEAST_LENGTH * typical, typical))
        rounding = _BALANCE_ROUNDINGS * eps * jnp.maximum(largest, typical)
        whole = tol * size + jnp.minimum(rounding, _EXCUSED * tol * size)
        return vector.minimum((self.terms + self.curvature * length) * own_tol + rounding, whole)
