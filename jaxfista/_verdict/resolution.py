"""How much of x a small gradient pins down, when the data has large rows or offsets.

A residual that is small beside x says little if a few rows hold nearly all of the curvature, if two
columns are nearly constant, or if most of x is an offset of the targets.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfista._jax import tree
from jaxfista._jax.tree import Tree
from jaxfista._linear import Matrix, by_row
from jaxfista.smooth._base import Point, Smooth
from jaxfista.smooth._data import DataTerm

_LEVELS = 10.0 ** -np.arange(0, 18, 1.5)


def resolution(smooth: Smooth, point: Point, metric: Tree, size: Array) -> Array:
    """Return the residual that an error as large as x could have: at best, `size` = ‖x‖_R."""
    if not (isinstance(smooth, DataTerm) and isinstance(smooth.A, Matrix)):
        return size
    if jnp.iscomplexobj(point.cache):
        return size
    A, x, curvatures = smooth.A, point.x, smooth._curvatures(point)
    if smooth.intercept:
        A = A.with_ones()
        x, metric = (jnp.concatenate([v.coef, v.intercept[None]]) for v in (x, metric))
    # One curvature for each row and each column serves every output.
    rows = jnp.mean(curvatures.reshape(len(curvatures), -1), axis=1)
    squares = A.squared()
    diagonal = squares.adjoint(rows, rows)
    free = jnp.any(x.reshape(len(x), -1) != 0, axis=1) & (diagonal > 0)
    inverse, varies = jnp.where(free, 1 / diagonal, 0), A.varies()
    levels = jnp.asarray(_LEVELS, size.dtype)[:, None]

    # Each test bounds the least eigenvalue of the scaled Hessian of the free entries from above.
    # Rows: there must be as many with at least that share of the curvature as there are entries.
    shares = rows * squares.apply(inverse)
    needed = jnp.minimum(jnp.sum(free, dtype=size.dtype), jnp.sum(jnp.sign(shares)))
    spanned = jnp.sum(jnp.minimum(shares[None, :] / levels, 1), axis=1) >= needed - 0.5
    # Columns: no two may be that close to a constant. Equal constants only make x not unique.
    spread = 1 - A.adjoint(rows, rows) ** 2 * inverse / jnp.sum(rows)
    constant = free & ~varies & (spread < 0.01)
    near = (free & varies)[None, :] & (spread[None, :] < levels / 32)
    near = jnp.sum(near, axis=1, dtype=size.dtype)
    apart = near <= jnp.where(jnp.any(constant), 0, 1)
    least = jnp.max(jnp.where(spanned & apart, levels[:, 0], 0))

    slopes = tree.norm(jnp.where(by_row(constant, x), 0, x), metric)
    return least * jnp.where(slopes > 16 * tree.epsilon(x) * size, slopes, size)
