"""A penalty on Dx."""

from typing import Any

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxfista._input import as_array, as_tree, cast, working_dtype
from jaxfista._jax.node import assign
from jaxfista._jax.precision import full_precision
from jaxfista._jax.tree import Tree
from jaxfista._linear import LinearMap, Matrix, Operator, as_map
from jaxfista.prox._base import Penalty, no_exact_prox, one_array
from jaxfista.prox._block import Affine, Block
from jaxfista.prox._piecewise import Piecewise


class Composed(Penalty):
    r"""$\Psi(x) = \mathrm{penalty}(Dx + \mathrm{offset})$. With a set, it constrains $Dx$.

    It has no exact prox, so it serves `solve` and `path` alone.

    Args:
        penalty: Any term, or a sum of them.
        D: A dense or sparse matrix, or a linear function from x to one array. It may be complex.
        offset: A scalar, or an array shaped as $Dx$.

    Examples:
        >>> rising = jf.prox.Composed(jf.prox.NonNegative(), jnp.diff)
        >>> h = jf.smooth.LeastSquares(jnp.eye(3), jnp.array([1.0, 3.0, 1.0]))
        >>> jf.solve(h, rising).x.round(3).tolist()
        [1.0, 2.0, 2.0]
    """

    penalty: Penalty
    D: LinearMap
    offset: Array

    def __init__(self, penalty: Penalty, D: Any, offset: ArrayLike = 0) -> None:
        if not isinstance(penalty, Penalty):
            raise TypeError(
                f"`penalty` must be a term such as prox.L1(0.1), not {type(penalty).__name__}."
            )
        assign(self, penalty=penalty, D=as_map(D, "D"), offset=as_array(offset, "offset"))

    def prox(self, v: Tree, step: Tree) -> Tree:
        raise no_exact_prox("`prox`")

    @full_precision
    def value(self, x: Tree) -> Array:
        x = as_tree(x, "x")
        x = cast(x, working_dtype(x))
        return Block(self.penalty, (self._map(x),)).cast(x).value(x)

    def _split(self, x: Tree) -> tuple[Penalty, list[Block]]:
        first = self._map(x)
        exact, blocks = self.penalty._split(Block(self.penalty, (first,)).like_image(x))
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
        return Affine(D, self.offset)
