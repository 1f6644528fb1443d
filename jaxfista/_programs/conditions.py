"""The linear system of a program's optimality conditions on its active rows, and its factors.

    P·dx + Aᵀdy = b,    A·dx = c on the active rows,    dy = −c on the others.

A quadratic penalty on the active rows solves it with one Cholesky or Riccati factorisation. Where
that converges slowly, as on nearly parallel rows, a dense program gets singular values instead.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfista._derivatives.check import Correction, Refinement, Standard, solve_checked
from jaxfista._jax.node import Node, replace
from jaxfista._jax.slices import where_needed
from jaxfista._jax.tree import epsilon, totals
from jaxfista._linear.nullspace import NullSpace
from jaxfista._multipliers.matrices import Explicit, Matrices

# The penalty's weight is 1/ε to this power, which shares the digits between the rows and the cost.
# A long plan has no other method, and a cost that is perfectly conditioned.
_STIFFNESS, _STAGED_STIFFNESS = 0.55, 0.7
_RATE = 0.5  # The penalty is kept if a step leaves at most this share of any error.
# A slope magnifies any rounding of dx by its size over the curvature's. Up to this ratio the
# penalty can be made that much more exact, and beyond it only singular values give a vertex
# its zero.
NEARLY_LINEAR = 1e3
_SOLVE_ROUNDINGS = 16  # of its terms, that a residual may be


def product(matrices: Matrices, active: Array, v: Array) -> Array:
    """Multiply by the matrix of the system, which is symmetric."""
    dx, dy = jnp.split(v, [len(v) - len(active)])
    balance = matrices.curvature(dx) + matrices.adjoint(jnp.where(active, dy, 0))
    return jnp.concatenate([balance, jnp.where(active, matrices.rows(dx), -dy)])


class Factors(Node):
    """What solves the system roughly. The matrices stay apart, since a batch may share them."""

    active: Array

    def nearly(self, matrices: Matrices, balance: Array, slack: Array) -> tuple[Array, Array]:
        """Return dx and dy, but for an error that further steps reduce."""
        raise NotImplementedError

    def misses_nothing(self, last: Refinement, of_x: Any) -> Any:
        """Say whether the size of the next step tells the error."""
        return True

    def solve(self, matrices: Matrices, rhs: Array, usable: Array) -> Array:
        """Return the solution with its derivatives, or NaN. So is any but zero unless `usable`."""
        fixed, size = jax.lax.stop_gradient(matrices), len(rhs) - len(self.active)
        of_x, usual = np.arange(len(rhs)) < size, Standard.of(rhs)
        standard = replace(usual, aim=usual.aim / NEARLY_LINEAR)

        def correct(last: Refinement) -> Correction:
            step = jnp.concatenate(self.nearly(fixed, *jnp.split(last.residual, [size])))
            return Correction(step, usable & self.misses_nothing(last, of_x))

        return jax.lax.custom_linear_solve(
            lambda v: product(matrices, self.active, v),
            rhs,
            lambda true, rhs: solve_checked(true, correct, rhs, True, [of_x, ~of_x], standard),
            symmetric=True,
        )


def factorise(matrices: Matrices, active: Array, x: Array, nearly_linear: Array) -> Factors:
    """Return the factors for these active rows."""
    eps, zero = epsilon(x), jnp.zeros((), x.dtype)
    if not isinstance(matrices, Explicit):
        weights = jnp.where(active, eps**-_STAGED_STIFFNESS, zero)
        return _PenaltyFactors(active, matrices.factorised(weights, zero))
    P, A = matrices.hessian(), jnp.where(active[:, None], matrices.A, 0)
    factors, rate = NullSpace.by_penalty(P, A, eps**-_STIFFNESS)
    slow, workspace = nearly_linear | ~(rate <= _RATE), (len(x) + len(active)) ** 2
    return _Dense(active, where_needed(slow, _by_values, (P, A), factors, numbers=workspace, few=1))


def _by_values(data: tuple[Array, Array], _: NullSpace) -> NullSpace:
    return NullSpace.of(*data)


class _Dense(Factors):
    split: NullSpace

    def nearly(self, matrices: Matrices, balance: Array, slack: Array) -> tuple[Array, Array]:
        dx, dy = self.split.solve(matrices.curvature, balance, slack)
        return dx, jnp.where(self.active, dy, -slack)


class _PenaltyFactors(Factors):
    factors: Any

    def nearly(self, matrices: Matrices, balance: Array, slack: Array) -> tuple[Array, Array]:
        rho = epsilon(slack) ** -_STAGED_STIFFNESS
        pull = matrices.adjoint(jnp.where(self.active, rho * slack, 0))
        dx = matrices.solve(self.factors, balance + pull)
        return dx, jnp.where(self.active, rho * (matrices.rows(dx) - slack), -slack)

    def misses_nothing(self, last: Refinement, of_x: Any) -> Array:
        # Slow convergence hides an error, unless it leaves no residual. Large multipliers are no
        # excuse for one in the rows.
        vectors = jnp.abs(last.residual), jnp.abs(last.answer)
        balance, dx, slack, dy = totals(
            peaks=[jnp.where(part, v, 0) for part in (of_x, ~of_x) for v in vectors]
        )
        rounding = _SOLVE_ROUNDINGS * epsilon(dx)
        return (balance <= rounding * (1 + dx + dy)) & (slack <= rounding * (1 + dx))
