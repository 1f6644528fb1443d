"""What the solver needs of a linear map, and the dense and matrix-free ones."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxfista._input import Checks, cast, with_precision
from jaxfista._jax.closure import Closure
from jaxfista._jax.node import Node, replace
from jaxfista._jax.tree import Tree, dot, epsilon, matmul, probe, product, real_dtype


def by_row(values: Array, like: Array) -> Array:
    """Shape one value for each row so that it multiplies `like`."""
    return jnp.expand_dims(values, tuple(range(values.ndim, like.ndim)))


class LinearMap(Node):
    """A linear map and its adjoint."""

    def apply(self, x: Tree) -> Array:
        """Return Ax."""
        raise NotImplementedError

    def adjoint(self, z: Array, like: Tree) -> Tree:
        """Return Aᴴz, as a tree like `like`."""
        raise NotImplementedError

    def traced(self, x: Tree) -> Self:
        """Return the map with no array hidden in a Python closure."""
        return self

    def cast(self, dtype: Any) -> Self:
        """Return the map at the precision of `dtype`."""
        return self

    def checks(self, x: Tree) -> Checks:
        """Return what must hold of the map."""
        return []


class Matrix(LinearMap):
    """A map whose entries are known."""

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and columns."""
        raise NotImplementedError

    @property
    def cost(self) -> int:
        """The size of a dense matrix that takes as long to multiply by."""
        raise NotImplementedError

    def columns(self, indices: Array) -> "Dense":
        """Return the columns with these numbers, which must all differ."""
        raise NotImplementedError

    def column_squares(self, weights: Array) -> Array:
        """Return the diagonal of Aᴴ diag(weights) A."""
        raise NotImplementedError

    def centred_with_ones(self) -> tuple["Matrix", Array]:
        """Return [A − 1μᵀ, 1] and the column means μ."""
        raise NotImplementedError


def visible(squares: Array, means: Array) -> Array:
    """Say which columns vary by more than rounding: centring the others would leave noise."""
    return squares > (100 * epsilon(squares)) ** 2 * product(means, means)


class Dense(Matrix):
    """A dense matrix."""

    array: Array

    @property
    def shape(self) -> tuple[int, int]:
        return self.array.shape[0], self.array.shape[1]

    @property
    def cost(self) -> int:
        return self.array.size

    def columns(self, indices: Array) -> "Dense":
        return Dense(self.array[:, indices])

    def apply(self, x: Array) -> Array:
        return matmul(self.array, x)

    def adjoint(self, z: Array, like: Array) -> Array:
        # Written as zᴴA so that A is never transposed in memory.
        result = matmul(z.conj().T, self.array).conj().T
        return result if jnp.iscomplexobj(like) else result.real

    def cast(self, dtype: Any) -> Self:
        return replace(self, array=cast(self.array, dtype))

    def column_squares(self, weights: Array) -> Array:
        return matmul(weights, product(self.array, self.array))

    def centred_with_ones(self) -> tuple[Matrix, Array]:
        means = jnp.mean(self.array, axis=0)
        centred = self.array - means[None, :]
        varies = visible(jnp.mean(product(centred, centred), axis=0), means)
        centred = jnp.where(varies[None, :], centred, 0)
        return Dense(jnp.pad(centred, ((0, 0), (0, 1)), constant_values=1)), means


class Operator(LinearMap):
    """A linear function, such as a convolution."""

    function: Closure

    def apply(self, x: Tree) -> Array:
        z = self.function(x)
        if not isinstance(z, jax.Array):
            raise TypeError(f"`A` must return one array, but it returned {type(z).__name__}.")
        return z.astype(with_precision(z, real_dtype(x)))

    def adjoint(self, z: Array, like: Tree) -> Tree:
        # Transposing the linearisation also covers functions with loops or custom rules.
        image, linear = jax.linearize(self.apply, optax.tree.zeros_like(like))
        cotangent = z.conj() if jnp.iscomplexobj(image) else z.real
        return optax.tree.conj(jax.linear_transpose(linear, like)(cotangent)[0])

    def traced(self, x: Tree) -> Self:
        return replace(self, function=self.function.traced(x))

    def checks(self, x: Tree) -> Checks:
        v = probe(x, 0)
        image, tangent = self.apply(v), jax.jvp(self.apply, (optax.tree.zeros_like(x),), (v,))[1]
        error = image - tangent
        # Written so that non-finite data is left for the solver to report as such.
        linear = ~(dot(error, error) > epsilon(x) * dot(image, image))
        return [("`A` must be linear. Move an offset into b, or use smooth.Function.", linear)]
