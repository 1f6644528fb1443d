"""The map A of a data term: a dense matrix, a sparse matrix or a linear function."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxfista._base.input import as_array, as_real, lost_digits
from jaxfista._jax.closure import Closure
from jaxfista._linear.maps import Dense, LinearMap, Matrix, by_row
from jaxfista._linear.operator import Operator
from jaxfista._linear.sparse import Sparse, is_sparse

__all__ = [
    "Dense",
    "LinearMap",
    "Matrix",
    "Operator",
    "Sparse",
    "as_map",
    "as_real_matrix",
    "by_row",
    "is_sparse",
]


def as_map(A: Any, name: str = "A", *, is_centred: bool = False) -> LinearMap:
    """Accept A in any of the forms that users hold it in. Centring may need more of its digits."""
    if isinstance(A, LinearMap):
        return A
    if hasattr(A, "matvec") and hasattr(A, "rmatvec"):
        raise TypeError(
            f"`{name}` is a {type(A).__name__}, whose products JAX cannot trace. Pass its matrix, "
            "dense or sparse, or a linear function written in JAX."
        )
    if callable(A):
        return Operator(Closure(A))
    A = A if is_sparse(A) else as_array(A, name)
    if len(np.shape(A)) != 2:
        raise ValueError(
            f"`{name}` must be a matrix, but it has shape {np.shape(A)}. Write {name}[:, None] for "
            f"one column or {name}[None] for one row, and use jax.vmap for a batch."
        )
    if 0 in A.shape:
        raise ValueError(f"`{name}` has shape {A.shape}: it needs at least one row and one column.")
    if is_sparse(A):
        return Sparse.convert(A, is_centred)
    return Dense(jnp.asarray(A), lost_digits(A) if is_centred else None)


def as_real_matrix(A: Any, name: str) -> Any:
    """Accept a real array, or a real sparse matrix, which stays as it is."""
    if not is_sparse(A):
        return as_real(A, name)
    as_real(np.zeros((), A.dtype), name)
    return A
