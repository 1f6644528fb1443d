"""The dual of an MPC problem: a price on each bounded input and state."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfista._jax.node import Node, static
from jaxfista._jax.tree import Tree
from jaxfista.mpc._riccati import Regulator
from jaxfista.smooth._base import Point
from jaxfista.smooth._quadratic import Gram, QuadraticForm

# Up to this many prices the Hessian is stored, which is faster and allows the Newton finish.
_LARGEST_STORED = 512


class Response(Node):
    """The dual's Hessian: how the bounded entries move when their prices do."""

    regulator: Regulator
    bounded: tuple[int, ...] = static()  # the columns of (u, s) that have a bound
    diagonal: Array
    matrix: Array | None

    def pick(self, rows: Array) -> Array:
        """Return the bounded entries, as one vector."""
        return rows[:, np.asarray(self.bounded, np.int32)].ravel()

    def place(self, prices: Array) -> Array:
        """Undo `pick`, with zeros for the entries that have no bound."""
        horizon, inputs, states = self.regulator.gains.shape
        rows = jnp.zeros((horizon, inputs + states), prices.dtype)
        return rows.at[:, np.asarray(self.bounded, np.int32)].set(prices.reshape(horizon, -1))

    def product(self, prices: Array) -> Array:
        """Multiply by the Hessian, in time linear in the horizon."""
        at_rest = jnp.zeros_like(self.regulator.B[:, 0])
        return -self.pick(self.regulator.respond(at_rest, self.place(prices)))

    def dual(self, unpriced: Array) -> QuadraticForm:
        """Return the smooth part of the dual, given the rows with every price at zero."""
        q = -self.pick(unpriced)
        if self.matrix is None:
            return _Unstored(q, self)
        return Gram(P=self.matrix, q=q, bounded=False)


def response(regulator: Regulator, bounded: tuple[int, ...]) -> Response:
    """Precompute what every solve needs of the Hessian."""
    compliance = regulator.compliance()
    bare = Response(regulator, bounded, compliance, None)
    diagonal, matrix = bare.pick(compliance), None
    if 0 < diagonal.size <= _LARGEST_STORED:
        matrix = jax.vmap(bare.product)(jnp.eye(diagonal.size, dtype=diagonal.dtype))
        matrix = (matrix + matrix.T) / 2
    return Response(regulator, bounded, diagonal, matrix)


class _Unstored(QuadraticForm):
    response: Response

    _is_convex = True

    def _at(self, x: Tree) -> Point:
        return Point(x, self.response.product(x))

    def _diagonal(self, point: Point) -> Tree:
        return self.response.diagonal
