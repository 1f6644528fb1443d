"""Least squares through its Gram matrix: one small product an iteration instead of two."""

import jax.numpy as jnp
from jax import Array
from jax.custom_batching import sequential_vmap

from jaxfista._jax import tree
from jaxfista._jax.node import replace
from jaxfista._jax.tree import Tree
from jaxfista._linear import Dense
from jaxfista._models.rounds import Plan
from jaxfista._problem import Problem
from jaxfista.smooth._losses import LeastSquares
from jaxfista.smooth._quadratic import Gram

# Forming the matrix costs about as much as one iteration for every three columns. Up to the first
# width the Newton finish that it allows repays that even for a wide A. A batch pays only once.
_ALWAYS, _ALONE, _SHARED = 128, 512, 4096


def with_gram(problem: Problem, plan: Plan, x: Tree) -> Problem:
    """Return the same problem as a quadratic if that will be faster, or else as it is."""
    term = problem.smooth
    if not (problem.adaptive and isinstance(term, LeastSquares) and isinstance(term.A, Dense)):
        return problem
    if plan.spread or term.intercept or any(map(jnp.iscomplexobj, (x, term.A.array, term.target))):
        return problem
    height, width = term.A.shape
    shared = plan.shares_matrix and term.sample_weight is None and plan.batch >= 8
    if width > max(_ALWAYS, min(2 * height, _SHARED if shared else _ALONE)):
        return problem
    A = term.A.array
    if term.sample_weight is None:
        P = term._weights()[0] * tree.matmul(A.T, A)
    else:
        P = _weighted_gram(A, term._weights())
    origin = term._at_origin(x)
    return replace(
        problem,
        smooth=Gram(P=P, q=term._gradient(origin), constant=term._value(origin), bounded=True),
    )


@sequential_vmap  # Otherwise each member with its own weights would get its own copy of A.
def _weighted_gram(A: Array, weights: Array) -> Array:
    return tree.matmul(A.T * weights[None, :], A)
