"""Starting from an earlier solution."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jaxfista._base.input import as_tree, cast
from jaxfista._base.solution import Solution, WarmStart
from jaxfista._jax import closure, tree
from jaxfista._jax.leaves import hide
from jaxfista._jax.sharding import varying_like
from jaxfista._jax.tree import Tree
from jaxfista._problem.terms import Terms


def start_of(warm: Any, x0: Tree) -> Tree:
    """Return the x of a solution, or if that failed and left none, x0 or zeros."""
    if not isinstance(warm, Solution) or np.ndim(warm.status):
        raise TypeError("`warm` must be the result of one jf.solve. Use jax.vmap for a batch.")
    x = hide(warm.x)
    if x0 is None:
        return _finite_or(x, None)
    others = jax.tree.leaves(as_tree(hide(x0), "x0"))
    if [*map(np.shape, others)] != [*map(np.shape, jax.tree.leaves(x))]:
        raise ValueError("`warm` must be the solution of a problem whose x is shaped as `x0`.")
    return _finite_or(x, jax.tree.unflatten(jax.tree.structure(x), others))


@closure.jit
def _finite_or(x: Tree, other: Tree) -> Tree:
    other = optax.tree.zeros_like(x) if other is None else optax.tree.cast_like(other, x)
    return tree.select(tree.every(jnp.isfinite, x), x, other)


def fitted(warm_start: WarmStart | None, terms: Terms, x0: Tree) -> WarmStart:
    """Return as much of it as is finite and fits the problem, and a cold start for the rest."""
    dtype, rows = tree.real_dtype(x0), [block.like_image(x0) for block in terms.blocks]
    cold = varying_like(WarmStart.of(jnp.ones((), dtype), rows), lambda: x0)
    if warm_start is None or _types(warm_start.multipliers) != _types(rows):
        return cold
    scale, multipliers, miss = cast(
        (warm_start.scale, warm_start.multipliers, warm_start.miss), dtype
    )
    usable = tree.every(jnp.isfinite, (jnp.log(scale), multipliers, miss))
    return jax.lax.stop_gradient(tree.select(usable, WarmStart(scale, multipliers, miss), cold))


def _types(arrays: Tree) -> Any:
    return jax.tree.map(lambda a: (a.shape, jnp.iscomplexobj(a)), arrays)
