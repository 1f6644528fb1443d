"""How much of x a small gradient pins down, when the data has large rows or offsets.

A residual that is small beside x says little if a few rows hold nearly all of the curvature, if two
columns are nearly constant, or if most of x is an offset of the targets.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfista._jax import tree
from jaxfista._linear import by_row
from jaxfista._problem.support import occupied
from jaxfista.smooth._oracle import Oracle, Point
from jaxfista.smooth._rows import regression

_LEVELS = 10.0 ** -np.arange(0, 18, 1.5)  # the bounds on that eigenvalue that are tried
_CONSTANT = 0.01  # A column of equal non-zeros that is this near a constant stands for one.
_ANGLE = 32  # times their spread: the bound on that eigenvalue from two columns near a constant


def resolution(smooth: Oracle, point: Point, step: Array, metric: Array, size: Array) -> Array:
    """Return the square of the residual that an error as large as x could have, at best `size`.

    An entry counts if it is not zero, or the prox `step` moves it.
    """
    if (term := regression(smooth, point.x)) is None:
        return size
    A, x, curvatures = term.matrix, point.x, term.curvatures(point)
    # One curvature for each row and each column serves every output.
    rows = jnp.mean(curvatures.reshape(len(curvatures), -1), axis=1)
    squares = A.squared()
    diagonal = squares.adjoint(rows, rows)
    free = occupied((x != 0) | (step != 0)) & (diagonal > 0)
    inverse, varies = jnp.where(free, 1 / diagonal, 0), A.varies()
    spread = 1 - A.adjoint(rows, rows) ** 2 * inverse / tree.totals(rows)[0]
    constant, shares = free & ~varies & (spread < _CONSTANT), rows * squares.apply(inverse)
    slopes, *counts = tree.totals(
        tree.squares(jnp.where(by_row(constant, x), 0, x), metric), free, constant, jnp.sign(shares)
    )

    # Each test bounds the least eigenvalue of the scaled Hessian of the free entries from above.
    # Rows: there must be as many with at least that share of the curvature as there are entries.
    levels = jnp.asarray(_LEVELS, size.dtype)
    spanning = jnp.sum(jnp.minimum(shares[None, :] / levels[:, None], 1), axis=1)
    spanned = spanning >= jnp.minimum(counts[0], counts[2]) - 0.5
    # Columns: no two may be that close to a constant. Equal constants only make x not unique.
    near = (free & varies)[None, :] & (_ANGLE * spread[None, :] < levels[:, None])
    apart = jnp.sum(near, axis=1, dtype=size.dtype) + jnp.minimum(counts[1], 1) < 2
    least = jnp.max(jnp.where(spanned & apart, levels, 0))
    return least**2 * jnp.where(slopes > (16 * tree.epsilon(x)) ** 2 * size, slopes, size)
