"""What it takes to run under each of JAX's ways of sharding. The partitioning itself is JAX's."""

import functools
import operator
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.sharding import AxisType, PartitionSpec

from jaxfista._jax.node import Node

T = TypeVar("T")


def varying_like(value: T, others: Callable[[], Any]) -> T:
    """Inside `shard_map`, mark `value` as differing across every device that `others()` does.

    A loop's state must have that type from the start, and a gradient with respect to an unmarked
    value would be summed over the devices. The choice below has no effect and is compiled away.
    """
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return value
    flags = [jnp.any(jnp.asarray(leaf) != leaf) for leaf in jax.tree.leaves(others())]
    flag = functools.reduce(operator.or_, flags, jnp.bool_(False))
    return jax.tree.map(lambda leaf: jnp.where(flag, leaf, leaf), value)


def is_checked(axis: Hashable) -> bool:
    """Say whether JAX tracks what varies over a named axis, as `shard_map` does by default."""
    if axis not in jax.sharding.get_abstract_mesh().manual_axes:
        return False
    return jax.typeof(jax.lax.axis_index(axis)).str_short() != jax.typeof(jnp.int32(0)).str_short()


def same_across(axes: Any, tree: Any) -> Any:
    """Say whether every member of the named axes holds the same numbers."""
    flat = [jnp.nan_to_num(leaf) for leaf in jax.tree.leaves(jax.lax.stop_gradient(tree))]
    return jnp.all(jnp.stack([jnp.all(jax.lax.all_gather(a, axes) == a[None]) for a in flat]))


def _meshes(tree: Any) -> list[Any]:
    arrays = [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array)]
    return [jax.typeof(array).sharding.mesh for array in arrays]


def spans_devices(tree: Any) -> bool:
    """Say whether the compiler may have split some of `tree` across devices."""
    return any(
        size > 1 and kind != AxisType.Manual
        for mesh in [*_meshes(tree), jax.sharding.get_abstract_mesh()]
        for size, kind in zip(mesh.axis_sizes, mesh.axis_types, strict=True)
    )


def on_any_mesh(fn: Callable[..., T]) -> Callable[..., T]:
    """Leave the layout of the intermediate values of `fn` to the compiler.

    On a mesh with explicit axes, JAX would ask for the layout of every product.
    """

    @functools.wraps(fn)
    def call(*args: Any) -> T:
        for mesh in _meshes(args):
            if AxisType.Explicit in mesh.axis_types:
                with jax.sharding.use_abstract_mesh(mesh):
                    whole = jax.sharding.auto_axes(fn, out_sharding=PartitionSpec())
                    layouts = _like_the_start(jax.eval_shape(whole, *args), args)
                    return jax.sharding.auto_axes(fn, out_sharding=layouts)(*args)
        return fn(*args)

    return call


def _like_the_start(results: Any, args: Any) -> Any:
    """Give each result the layout of the next bare argument of its shape, as x has that of x0.

    Any other result is replicated.
    """
    leaves = jax.tree.leaves(args, lambda node: isinstance(node, Node))
    left = [jax.typeof(leaf) for leaf in leaves if isinstance(leaf, jax.Array)]

    def layout(result: jax.ShapeDtypeStruct) -> PartitionSpec:
        places = [i for i, given in enumerate(left) if given.shape == result.shape]
        return left.pop(places[0]).sharding.spec if places else PartitionSpec()

    return jax.tree.map(layout, results)


def explicit_axes() -> tuple[Hashable, ...]:
    """Return the axes of the current mesh on which every layout must be stated."""
    return jax.sharding.get_abstract_mesh().explicit_axes


def as_traced(fn: Callable[..., T], axes: tuple[Any, ...], types: list[Any]) -> Callable[..., T]:
    """Return a program that was traced on explicit `axes`, fit to run where they are automatic."""
    if set(axes) <= set(explicit_axes()):
        return fn
    layouts = tuple(own.sharding.spec for own in types)
    return jax.sharding.explicit_axes(fn, axes=axes, in_sharding=layouts)
