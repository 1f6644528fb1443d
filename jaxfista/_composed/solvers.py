"""The linear solvers of a composed problem's Newton steps, and the coordinates that they choose."""

import functools

import jax.numpy as jnp
from jax import Array

from jaxfista._composed.program import ComposedProgram
from jaxfista._jax import tree
from jaxfista._jax.batching import repeat, when
from jaxfista._jax.node import Node, static
from jaxfista._jax.sharding import varying_like
from jaxfista._linear import factor
from jaxfista._linear.banded import Banded
from jaxfista._linear.conjugate import Product, conjugate_gradients
from jaxfista._linear.probed import columns_of, factorised
from jaxfista._multipliers.lagrangian import scaled
from jaxfista._multipliers.matrices import DenseSolver, Matrices, NewtonSystem
from jaxfista._multipliers.program import Metrics

_CURVED = 0.01  # If h gives every entry this share of its metric, the columns need no whitening.
_NULL_ROUNDINGS = 16  # A singular value within so many of the largest is zero.
# The residual that conjugate gradients leave, and their most steps: after a factorisation, which
# lacks only the digits that rounding took, and with the diagonal alone.
_REFINING, _MATRIX_FREE = (1e-3, 200), (1e-2, 2000)
_PROBES = 16  # for that diagonal


class Products(Matrices):
    """W^½·D·R^−½, by its products."""

    program: ComposedProgram
    metrics: Metrics
    x: Array

    @property
    def whitened(self) -> bool:
        return False

    @property
    def numbers(self) -> int:
        """The room that a product needs."""
        return self.program.numbers(self.x)

    def curvature(self, x: Array) -> Array:
        return self._leaving(self.program.curvature(self.x, self._entering(x)))

    def rows(self, x: Array) -> Array:
        rows = self.program.rows(self._entering(x))
        return tree.ravel(scaled(self.metrics.W, rows, 0.5))[0]

    def adjoint(self, y: Array) -> Array:
        y = scaled(self.metrics.W, tree.ravel(self.program.image(self.x))[1](y), 0.5)
        return self._leaving(self.program.adjoint(y, self.x))

    def _entering(self, u: Array) -> Array:
        return scaled(self.metrics.R, tree.ravel(self.x)[1](u), -0.5)

    def _leaving(self, gradient: Array) -> Array:
        return tree.ravel(scaled(self.metrics.R, gradient, -0.5))[0]


class LinearSolver(Node):
    """A route's choice."""

    def matrices(self, given: Products, curvature: Array) -> tuple[Matrices, Array | None]:
        """Return them and their basis, given the diagonal of the cost's Hessian over R."""
        raise NotImplementedError


class Forming(LinearSolver):
    """It forms D, in a basis that makes its columns orthonormal where h has little curvature.

    So a column that is far from zero, or nearly repeats another, costs neither steps nor digits.
    """

    def matrices(self, given: Products, curvature: Array) -> tuple[Matrices, Array | None]:
        program, size = given.program, len(curvature)
        A = columns_of(given.rows, curvature, given.numbers).T
        composed = A if program.problem.penalty.is_empty else A[:-size]

        def whitening(_: Array) -> Array:
            stacked = jnp.vstack([composed, jnp.diag(jnp.sqrt(curvature))])
            _, values, axes = factor.svd(factor.qr(stacked, mode="r"))
            is_null = values <= _NULL_ROUNDINGS * tree.epsilon(values) * values[0]
            return axes.T / jnp.where(is_null, 1, values)[None]

        identity = varying_like(jnp.eye(size, dtype=A.dtype), lambda: A)
        basis, P = when(jnp.min(curvature) < _CURVED, whitening, identity), None
        if program.is_quadratic:
            P = columns_of(
                lambda u: given.curvature(tree.matmul(basis, u)), curvature, given.numbers
            )
            P = tree.matmul(P, basis)
        return DenseSolver(P, tree.matmul(A, basis), True, given.numbers), basis


class Probing(LinearSolver):
    """Conjugate gradients, after factorising the Hessian if that lies within a `band`.

    If it does not, they start from its `dense` factors, or from its `diagonal`, or not at all.
    """

    band: int = static()
    dense: bool = static(default=False)
    diagonal: bool = static(default=False)

    def matrices(self, given: Products, curvature: Array) -> tuple[Matrices, Array | None]:
        return _Iterative(given.program, given.metrics, given.x, self, curvature), None


class _Iterative(Products):
    solver: Probing
    of_cost: Array  # the diagonal of its Hessian

    @property
    def squares_rows(self) -> bool:
        return False

    def _product(self, system: NewtonSystem, u: Array) -> Array:
        return system.cost(u) + system.shift * u + self.adjoint(system.pulled(self.rows(u)))

    def inverse(self, system: NewtonSystem, like: Array) -> tuple[Product, Array | bool]:
        product = functools.partial(self._product, system)
        if self.solver.band:
            factors, is_banded = Banded.of(product, like, self.solver.band)
            return factors.solve, is_banded
        if not self.solver.dense:
            return lambda v: v, False
        root = factorised(product, like, self.numbers)
        return functools.partial(factor.solve_factored, root), jnp.isfinite(root[-1, -1])

    def newton_step(self, system: NewtonSystem, rhs: Array) -> tuple[Array, Array | bool]:
        product, pulled = functools.partial(self._product, system), system.pulled

        def solved(precondition: Product, limits: tuple[float, int], wanted: Array | bool) -> Array:
            most = jnp.where(wanted, jnp.int32(limits[1]), 0)
            return conjugate_gradients(product, rhs, limits[0], most, precondition=precondition)[0]

        def unbanded(_: Array) -> Array:
            if solver.dense:
                root = factorised(product, rhs, self.numbers)
                return solved(lambda v: factor.solve_factored(root, v), _REFINING, True)
            diagonal = self.of_cost + system.shift + self._diagonal(pulled, system.weights)
            return solved(lambda v: v / diagonal, _MATRIX_FREE, True)

        if not (solver := self.solver).band:
            return unbanded(rhs), True
        factors, is_banded = Banded.of(product, rhs, solver.band)
        step = solved(factors.solve, _REFINING, is_banded)
        if solver.dense or solver.diagonal:
            return when(~is_banded, unbanded, step), True
        return step, is_banded

    def _diagonal(self, pulled: Product, like: Array) -> Array:
        """Estimate that of AᵀJA, for the product with J."""

        def add(k: Array, total: Array) -> Array:
            signs = jnp.where(tree.probe(like, k) < 0, -1, jnp.ones_like(like))
            return total + self.adjoint(jnp.sqrt(jnp.abs(pulled(signs))) * signs) ** 2 / _PROBES

        return repeat(_PROBES, add, varying_like(jnp.zeros_like(self.of_cost), lambda: like))
