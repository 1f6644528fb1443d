"""A penalty on Dx."""

import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.typing import ArrayLike

from jaxfista._base.input import (
    Checks,
    all_hold,
    as_array,
    as_flag,
    as_tree,
    cast,
    refuse_invalid,
    working_dtype,
)
from jaxfista._base.tolerances import guarantee
from jaxfista._jax import tree
from jaxfista._jax.differentiated import is_differentiated
from jaxfista._jax.node import assign, replace, static
from jaxfista._jax.precision import full_precision
from jaxfista._jax.tree import Tree
from jaxfista._linear import LinearMap, Matrix, Operator, as_map
from jaxfista.prox._base import Combination, Penalty, no_exact_prox
from jaxfista.prox._block import Affine, Block
from jaxfista.prox._checks import one_array
from jaxfista.prox._entrywise import Hinge
from jaxfista.prox._piecewise import Piecewise


class Composed(Combination):
    r"""$\Psi(x) = \mathrm{penalty}(Dx + \mathrm{offset})$. With a set, it constrains $Dx$.

    Unless it is `orthogonal` it has no exact prox, and serves `solve` and `path` alone. Its
    multipliers are in their result's `dual`.

    Args:
        penalty: Any term, or a sum of them.
        D: A dense or sparse matrix, or a linear function from x to one array. It may be complex.
        offset: A scalar, or an array shaped as $Dx$.
        orthogonal: Whether $DD^\top = I$, as for an orthonormal wavelet transform. Then the prox is
            exact if that of `penalty` is. A `D` for which it is false is invalid input.

    Examples:
        >>> rising = jf.prox.Composed(jf.prox.NonNegative(), jnp.diff)
        >>> h = jf.smooth.LeastSquares(jnp.eye(3), jnp.array([1.0, 3.0, 1.0]))
        >>> jf.solve(h, rising).x.round(3).tolist()
        [1.0, 2.0, 2.0]
    """

    penalty: Penalty
    D: LinearMap
    offset: Array
    orthogonal: bool = static(default=False, kw_only=True)
    _place: int | None = static(default=None, kw_only=True)

    def __init__(
        self, penalty: Penalty, D: Any, offset: ArrayLike = 0, *, orthogonal: bool = False
    ) -> None:
        if not isinstance(penalty, Penalty):
            raise TypeError(
                f"`penalty` must be a term such as prox.L1(0.1), not {type(penalty).__name__}."
            )
        assign(self, penalty=penalty, D=as_map(D, "D"), offset=as_array(offset, "offset"))
        assign(self, orthogonal=as_flag(orthogonal, "orthogonal"))

    @full_precision
    def prox(self, v: Tree, step: Tree) -> Tree:
        exact, blocks = self._split(v := as_tree(v, "v"))
        if blocks:
            raise no_exact_prox("`prox`")
        refuse_invalid(checks := exact._checks(v))
        return tree.nan_unless(all_hold(checks), exact._fitted(v).prox(v, step))

    @full_precision
    def value(self, x: Tree) -> Array:
        x = as_tree(x, "x")
        x = cast(x, working_dtype(x))
        return Block(self.penalty, (self._map(x),)).cast(x).value(x)

    def _split(self, x: Tree) -> tuple[Penalty, list[Block]]:
        if isinstance(self.penalty, Hinge):  # With its kink at zero, it gets exact multipliers.
            return replace(self, penalty=self.penalty._beyond_one, offset=self.offset - 1)._split(x)
        first = self._map(x)
        exact, blocks = self.penalty._split(Block(self.penalty, (first,)).like_image(x))
        if self.orthogonal and not blocks:
            return _Rotated(Block(exact, (first,))), []
        blocks = [Block(exact), *blocks] if exact._summands else blocks
        return Piecewise(), [block.after(first) for block in blocks]

    def _map(self, x: Tree) -> Affine:
        """Return the map for an x like this one, which it must fit."""
        D = self.D.traced(x)
        if isinstance(D, Matrix):
            shape = one_array(x, self).shape
            if shape[:1] != D.shape[1:] or shape[2:]:
                raise ValueError(
                    f"`D` has {D.shape[1]} columns, but x has shape {shape}. For an image, give D "
                    "as a function."
                )
        elif isinstance(D, Operator) and not hasattr(jax.eval_shape(D.function, x), "shape"):
            raise TypeError("`D` must return one array. Stack its parts, or add several terms.")
        image = Block(self.penalty, (Affine(D),)).like_image(x)
        if np.shape(self.offset) not in ((), image.shape):
            raise ValueError(
                f"`offset` has shape {np.shape(self.offset)}, but Dx has shape {image.shape}. "
                "Pass a scalar, or an array of that shape."
            )
        return Affine(D, self.offset, self._place)


def numbered(penalty: Penalty) -> Penalty:
    """Tell each outermost `Composed` its place, in the order written."""
    places = itertools.count()

    def number(node: Any) -> Any:
        return replace(node, _place=next(places)) if isinstance(node, Composed) else node

    return jax.tree.map(number, penalty, is_leaf=lambda node: isinstance(node, Composed))


class _Rotated(Combination):
    """k(Dx + c) where DDᵀ = I. Its prox is v − Dᵀ(u − prox of k at u), for u = Dv + c."""

    block: Block

    def prox(self, v: Tree, step: Tree) -> Tree:
        block, u = self.block, self.block.image(v)

        def excess(u: Array) -> Array:
            return u - block.penalty._prox(u, jnp.asarray(step, tree.real_dtype(u)))

        if jax.tree.leaves(D := block.maps[0].D):
            # This adds zero, but makes the derivative right for a change that bends DDᵀ too.
            fixed = jax.lax.stop_gradient(excess(u))
            bent = fixed - block.linear(block.adjoint(fixed, v))
            u += jnp.where(is_differentiated(D), bent - jax.lax.stop_gradient(bent), 0)
        return optax.tree.sub(v, block.adjoint(excess(u), v))

    def value(self, x: Tree) -> Array:
        return self.block.value(x)

    def _duals(self, x: Tree, slope: Tree) -> list[tuple[int, Tree]]:
        place = self.block.maps[0].term
        return [] if place is None else [(place, self.block.linear(slope))]

    def _shares(self, x: Tree) -> list[Tree]:
        return [self.block.like_image(x)]

    def _fitted(self, x: Tree) -> Penalty:
        return _Rotated(self.block.fitted(x)[0])

    def _checks(self, x: Tree) -> Checks:
        block, checks = self.block.fitted(x)
        z = tree.probe(block.like_image(x), 0)
        error = block.linear(block.adjoint(z, x)) - z
        holds = tree.norm(error, 1.0) <= guarantee(x) * tree.norm(z, 1.0)
        message = "With `orthogonal`, the rows of `D` must be orthonormal. Scale it, or pass False."
        return [*checks, (message, holds)]
