"""An intercept as one more column, beside centred ones.

A column with a large mean is nearly parallel to the intercept, which would slow the solver down.
Centring is an exact change of variables, and it leaves x as one array for the other accelerators.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxfista._jax.node import replace
from jaxfista._jax.tree import Tree, matmul
from jaxfista._linear import Matrix
from jaxfista._problem import Problem
from jaxfista.prox._combine import ByPart, with_free_row
from jaxfista.prox._piecewise import Piecewise
from jaxfista.smooth._data import Coefficients, DataTerm


def absorb_intercept(problem: Problem, x0: Tree) -> tuple[Problem, Tree, Callable[[Tree], Tree]]:
    """Return the problem and start in the new variables, and the way back to the old."""
    term, penalty = problem.smooth, problem.penalty
    if not (
        problem.adaptive
        and isinstance(term, DataTerm)
        and term.intercept
        and isinstance(term.A, Matrix)
        and isinstance(penalty, ByPart)
        and not jax.tree.leaves(penalty.parts.intercept)
        and isinstance(penalty.parts.intercept, Piecewise)
        and not any(map(jnp.iscomplexobj, jax.tree.leaves((x0, term))))
    ):
        return problem, x0, lambda x: x
    A, means = term.A.centred_with_ones()

    def restore(x: Array) -> Coefficients:
        return Coefficients(x[:-1], x[-1] - matmul(means, x[:-1]))

    smooth = replace(term, A=A, intercept=False)
    x = jnp.concatenate([x0.coef, (x0.intercept + matmul(means, x0.coef))[None]])
    return (
        replace(problem, smooth=smooth, penalty=with_free_row(penalty.parts.coef, x0.coef)),
        x,
        restore,
    )
