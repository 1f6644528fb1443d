"""A linear function, such as a convolution, as a map."""

import functools
from typing import Any, Self

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxfista._base.input import Checks, with_precision
from jaxfista._jax import jaxprs, tree
from jaxfista._jax.closure import Closure, is_transparent
from jaxfista._jax.node import replace
from jaxfista._jax.precision import full_precision, platform_precision
from jaxfista._jax.tree import Tree
from jaxfista._linear.maps import LinearMap


class Operator(LinearMap):
    """A linear function. Its adjoint is its reverse-mode derivative."""

    function: Closure

    def apply(self, x: Tree) -> Array:
        return _apply(self.function, x)

    def adjoint(self, z: Array, like: Tree) -> Tree:
        return _adjoint(self.function, z, like)

    def traced(self, x: Tree) -> Self:
        function = self.function.traced(x)
        if not (is_transparent(function) or jaxprs.has_jvp(function, x)):
            return _External(function)  # type: ignore[return-value]
        return replace(self, function=function)

    def checks(self, x: Tree) -> Checks:
        # An offset shows exactly at zero. Anything else shows in A(u + v) − Au − Av, and what is
        # not finite is left for the solver to report as such.
        u, v = tree.probe(x, 0), tree.probe(x, 1)
        points = jax.tree.map(lambda a, b: jnp.stack([0 * a, a, b, -a - b]), u, v)
        images = jax.lax.map(self.apply, points)
        error = jnp.sum(images, axis=0)
        bent = tree.dot(error, error) > tree.epsilon(x) * tree.dot(images, images)
        linear = ~bent & ~jnp.any(jnp.abs(images[0]) > 0)
        return [("`A` must be linear. Move an offset into b, or use smooth.Function.", linear)]


def _image(function: Closure, x: Tree) -> Array:
    z = function(x)
    if not isinstance(z, jax.Array):
        raise TypeError(f"`A` must return one array, but it returned {type(z).__name__}.")
    return z.astype(with_precision(z, tree.real_dtype(x)))


_apply = platform_precision(_image)


@platform_precision
def _adjoint(function: Closure, z: Array, like: Tree) -> Tree:
    image, pullback = jax.vjp(functools.partial(_image, function), optax.tree.zeros_like(like))
    return optax.tree.conj(pullback(z.conj() if jnp.iscomplexobj(image) else z.real)[0])


class _External(Operator):
    """A function with a `custom_vjp`, which JAX cannot differentiate forward, or twice.

    It need not: the function and its adjoint are each their own derivative.
    """

    def apply(self, x: Tree) -> Array:
        image = jax.eval_shape(lambda: _image(self.function, x))
        return _paired(False, self.function, x, jnp.zeros(image.shape, image.dtype))

    def adjoint(self, z: Array, like: Tree) -> Tree:
        image = jax.eval_shape(lambda: _image(self.function, like))
        z = z.astype(image.dtype) if jnp.iscomplexobj(image) else z.real
        return _paired(True, self.function, z, optax.tree.zeros_like(like))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _paired(adjoint: bool, function: Closure, given: Tree, zeros: Tree) -> Tree:
    """Multiply by the map or its adjoint, where `zeros` is shaped as the result."""
    return _adjoint(function, given, zeros) if adjoint else _apply(function, given)


@functools.partial(_paired.defjvp, symbolic_zeros=True)
@full_precision
def _paired_jvp(adjoint: bool, primals: Any, tangents: Any) -> Any:
    function, given, zeros = primals
    result, (d_function, d_given) = _paired(adjoint, *primals), tangents[:2]
    change = optax.tree.zeros_like(result)
    if tree.moves(d_given):
        # Only a linear solve lets a function name its own transpose, under `vmap` too. It wants a
        # square system, so input and output lie side by side.
        def forward(_: Any, pair: Tree) -> Tree:
            return optax.tree.zeros_like(given), _paired.fun(adjoint, function, pair[0], zeros)

        def backward(_: Any, pair: Tree) -> Tree:
            back = _paired.fun(not adjoint, function, optax.tree.conj(pair[1]), given)
            return optax.tree.conj(back), zeros

        one = _once_differentiable(function, jnp.ones((), tree.real_dtype(given)))
        d_given = jax.tree.map(
            lambda d, a: jnp.zeros_like(a) if isinstance(d, SymbolicZero) else d, d_given, given
        )
        # Transposing needs every part of the right-hand side to depend on the tangent.
        nothing = 0 * jax.tree.leaves(d_given)[0].ravel()[0].real
        change = jax.lax.custom_linear_solve(
            lambda pair: jax.tree.map(functools.partial(tree.times, one), pair),
            (d_given, jax.tree.map(lambda a: a + nothing.astype(a.dtype), change)),
            forward,
            backward,
        )[1]
    if tree.moves(d_function):
        by_function = tree.jvp(
            lambda own: _paired.fun(adjoint, own, given, zeros), function, d_function
        )
        change = optax.tree.add(change, by_function)
    return result, change


@jax.custom_jvp
def _once_differentiable(function: Closure, one: Array) -> Array:
    return one


@_once_differentiable.defjvp
def _refuse(primals: Any, tangents: Any) -> Any:
    raise NotImplementedError(
        "`A` has a custom_vjp, so JAX has only first derivatives by the arrays that it reads. "
        "Write it with custom_jvp, or in plain JAX."
    )
