"""How to differentiate a solution, and when JAX cannot."""

from jax import Array

from jaxfista._base.input import as_count
from jaxfista._jax.closure import programs
from jaxfista._jax.node import Node, assign, static
from jaxfista._problem.problem import ProxProblem


class Implicit(Node):
    """Differentiate the solution itself, through the linear system of its optimality condition.

    Every mode and order works, and memory does not depend on the number of iterations. If that
    system cannot be solved [accurately](derivatives.md#the-guarantee), the derivative is NaN.

    Args:
        tol: The relative residual that the first linear solve aims for. By default 1e-11 in float64
            and 1e-6 in float32, or more for a penalty with no exact prox. A looser one turns off
            the estimate of the error.
        max_iter: The iteration limit of each solve. By default 200 + 10 times the size of x, at
            most 20,000.
    """

    tol: float | None = static()
    max_iter: int | None = static()

    def __init__(self, tol: float | None = None, max_iter: int | None = None) -> None:
        if tol is not None and not 0 < tol < 1:
            raise ValueError(f"`tol` must lie between 0 and 1, but it is {tol}.")
        assign(self, tol=None if tol is None else float(tol))
        assign(self, max_iter=None if max_iter is None else as_count(max_iter, "max_iter"))

    def _limit(self, like: Array) -> int:
        """Return the most steps of a Krylov method, which rounding takes beyond the dimension."""
        return self.max_iter or min(200 + 10 * like.size, 20_000)


def refuse_impossible(problem: ProxProblem, x: Array) -> None:
    """Explain why JAX could not differentiate the solution, if it could not."""
    if any(program.unchecked_axes for program in programs(problem)):
        raise NotImplementedError(
            "JAX's linear solver cannot differentiate a `smooth` that holds psum or pmean. Give it "
            "the whole data, sharded with jax.device_put if that is large."
        )
    if not problem.smooth.has_hessian(x):
        raise NotImplementedError(
            "The derivative of a solution needs the Hessian of `smooth`, and JAX cannot "
            "differentiate its gradient. Give the part that has no derivative a jax.custom_jvp."
        )
