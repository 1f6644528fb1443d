"""What a route knows that makes the verdict's products with the Hessian faster."""

import jax.numpy as jnp
from jax import Array

from jaxfista._jax.node import static
from jaxfista._linear.conjugate import Product
from jaxfista._optimality.newton import Shortcut
from jaxfista._problem.problem import ProxProblem
from jaxfista._problem.support import occupied, restricted, top_rows
from jaxfista.smooth._curvature import linearised
from jaxfista.smooth._quadratic import Hessian


class Formed(Shortcut):
    """A Gram matrix, or a float32 copy of A. It can tell a short step, but not the way to go."""

    hessian: Hessian

    def product(
        self, problem: ProxProblem, x: Array, free: Array, is_first: Array
    ) -> tuple[Array, Product]:
        return is_first, self.hessian.times


class OnWorkingSet(Shortcut):
    """The columns of A that hold the face, if a set of this size has room for them."""

    size: int = static()

    def product(
        self, problem: ProxProblem, x: Array, free: Array, is_first: Array
    ) -> tuple[Array, Product]:
        rows = top_rows(occupied(free), self.size)
        term = restricted(problem, rows, x).smooth
        times = linearised(term, term.gradient_at, x[rows])[1]
        fits = jnp.sum(occupied(free)) < self.size
        return fits, lambda d: jnp.zeros_like(d).at[rows].set(times(d[rows]))
