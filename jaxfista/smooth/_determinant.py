"""The likelihood of a precision matrix."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxfista._base.input import Checks, as_real, cast, working_dtype
from jaxfista._base.traits import SmoothTraits
from jaxfista._jax import tree
from jaxfista._jax.node import assign, replace
from jaxfista._jax.tree import Tree
from jaxfista._linear.factor import cholesky, solve_lower
from jaxfista._linear.layout import Layout
from jaxfista.smooth._base import Smooth
from jaxfista.smooth._oracle import Autodiff, Oracle, Point

_DECREMENT = 0.1  # It also bounds the relative error of X in every direction.


class LogDet(Smooth):
    r"""$h(X) = \mathrm{tr}(SX) - \log\det X$, over symmetric positive definite $X$.

    With `L1` it is the graphical lasso. Only the symmetric part of `S` counts, and the weights of
    the penalty must be symmetric. The default start is the inverse of the diagonal of `S`.

    Examples:
        >>> h = jf.smooth.LogDet([[2.0, 0.5], [0.5, 1.0]])
        >>> jf.solve(h, jf.prox.L1(1 - jnp.eye(2))).x.round(3).tolist()
        [[0.5, 0.0], [0.0, 1.0]]
    """

    S: Array
    _factor: Array = 1.0  # type: ignore[assignment]

    def __init__(self, S: ArrayLike) -> None:
        S = as_real(S, "S")
        if np.ndim(S) != 2 or len(S) != S.shape[1] or not len(S):
            raise ValueError(f"`S` must be a square matrix, but it has shape {np.shape(S)}.")
        assign(self, S=S)

    def __call__(self, x: Tree) -> Array:
        x = as_real(x, "x")
        x = cast(x, working_dtype((x, self.S)))
        return self._value_by_oracle(x)

    def _data(self) -> Tree:
        return self.S

    def _start(self, x0: Tree, dtype: Any) -> Tree:
        if x0 is None:
            return _diagonal_start(cast(self.S, dtype))
        if getattr(x0, "shape", None) != self.S.shape or jnp.iscomplexobj(x0):
            raise ValueError(f"`x0` must be a real matrix of shape {self.S.shape}, to match S.")
        return x0

    def _traced(self, x: Tree) -> Smooth:
        return self

    def _fitted(self, x: Tree) -> Self:
        term = cast(self, x.dtype)
        return replace(term, S=_symmetric(term.S))

    def _times(self, factor: Array) -> Self:
        return replace(self, _factor=factor)

    def _checks(self, x: Tree) -> Checks:
        return [("`x0` must be symmetric.", _is_symmetric(x))]

    def _checks_of(self, penalty: Tree) -> Checks:
        matrices = [a for a in jax.tree.leaves(penalty) if jnp.ndim(a) == 2]
        usable = [_is_symmetric(a) for a in matrices if {*a.shape} <= {1, len(self.S)}]
        return [("Beside LogDet, the arrays of `penalty` must be symmetric.", ok) for ok in usable]

    def _oracle(self, layout: Layout, convex: bool) -> Oracle:
        return _Cholesky(SmoothTraits(convex=True), self, layout)


class _Cholesky(Autodiff):
    """The value and the gradient come from one factorisation."""

    function: LogDet

    def at(self, x: Array) -> Point:
        (logarithm, inverse), S, factor = _factorised(x), self.function.S, self.function._factor
        return Point(x, (factor * (jnp.sum(S * x) - logarithm), factor * (S - inverse)))

    gradient_at = Oracle.gradient_at

    def is_near_minimiser(self, x: Array, residual: Array) -> Array:
        # The gradient also fades as X runs away. But h is self-concordant, so a Newton decrement
        # below 1 proves that there is a minimiser (Nesterov, 2004).
        turned = tree.matmul(residual, x)
        return jnp.sum(turned * turned.T) <= (_DECREMENT * self.function._factor) ** 2

    def diagonal(self, point: Point) -> Array:
        S, factor = self.function.S, self.function._factor
        variances = jnp.diag(factor * S - self.gradient(point))
        return jnp.outer(variances, variances) / factor


@jax.custom_jvp
def _factorised(x: Array) -> tuple[Array, Array]:
    """Return log det X and X⁻¹. Outside the domain they are NaN, which rejects a step."""
    root = cholesky(_symmetric(x))
    half = solve_lower(root, jnp.eye(len(x), dtype=x.dtype))
    return 2 * jnp.sum(jnp.log(tree.diagonal(root))), _symmetric(tree.matmul(half.T, half))


@_factorised.defjvp
def _factorised_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Tree, Tree]:
    (logarithm, W), (change,) = _factorised(*primals), tangents
    change = _symmetric(change)
    return (logarithm, W), (
        jnp.sum(W * change),
        -_symmetric(tree.matmul(W, tree.matmul(change, W))),
    )


def _symmetric(a: Array) -> Array:
    return (a + a.T) / 2


@jax.jit
def _diagonal_start(S: Array) -> Array:
    variances = jnp.diag(jax.lax.stop_gradient(S))
    return jnp.diag(1 / jnp.where(variances > 0, variances, 1))


def _is_symmetric(a: Array) -> Array:
    a = jnp.asarray(a, float) if not jnp.issubdtype(a.dtype, jnp.inexact) else a
    rounding = tree.epsilon(a) ** 0.5 * tree.peak(tree.finite_part(a))
    return ~jnp.any(jnp.abs(a - a.T) > rounding)
