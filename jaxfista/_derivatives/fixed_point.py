"""The rule that makes a solution a function of its problem, given a map that it is fixed by."""

from typing import Any, Self

import jax
import optax
from jax import Array

from jaxfista._base.solution import Solution
from jaxfista._jax import tree
from jaxfista._jax.closure import programs
from jaxfista._jax.masking import masked, masked_jvp, zero_unless
from jaxfista._jax.node import Node, replace
from jaxfista._jax.precision import full_precision
from jaxfista._jax.tree import Tree
from jaxfista._problem.problem import ProxProblem

Pair = tuple[Array, Tree]  # x, and its multipliers or None


class FixedPoint(Node):
    """A map T for which the solution z has z = T(z)."""

    def step(self, problem: ProxProblem, z: Pair) -> Pair:
        """Return T(z)."""
        raise NotImplementedError

    def refined(self, problem: ProxProblem, z: Pair) -> tuple[Self, Pair]:
        """Return a more exact z, if that is needed, and the map with what it learnt on the way."""
        return self, z

    def respond(self, problem: ProxProblem, z: Pair, c: Pair) -> Pair:
        """Return the change of z, if a change of the problem moves T(z) by c."""
        raise NotImplementedError

    def attach(
        self, problem: ProxProblem, solution: Solution, ok: Array, p: Tree = None
    ) -> Solution:
        """Make x, f(x) and the multipliers functions of the problem's terms."""
        (x, p), value = _solved(problem, self, (solution.x, p), solution.value, ok)
        return replace(solution, x=x, value=value, dual=tuple(p or ()))


@jax.custom_jvp
def _solved(problem: ProxProblem, T: FixedPoint, z: Pair, value: Array, ok: Array) -> Any:
    return z, value


@full_precision
def _solved_jvp(primals: Any, tangents: Any) -> Any:
    (problem, T, *_, ok), d_problem = primals, tangents[0]
    result = _solved(*primals)  # for the higher orders
    if not tree.moves(d_problem):
        return result, optax.tree.zeros_like(result)
    sound, T, z = masked(ok, (problem, T, result[0]))
    _refuse_impossible(problem, z[0])
    T, *fixed = jax.lax.stop_gradient((T, sound, z))
    T, better = T.refined(*fixed)
    if better is not fixed[1]:
        z = optax.tree.add(better, optax.tree.sub(z, fixed[1]))
    c = masked_jvp(lambda own: T.step(own, z), ok, problem, d_problem)
    change = zero_unless(ok, T.respond(sound, z, c))
    # Without multipliers, f is stationary along all that the linear solve adds to c.
    dx = (c if z[1] is None else change)[0]
    d_value = masked_jvp(lambda own: own[0].value_at(own[1]), ok, (problem, z[0]), (d_problem, dx))
    return result, (change, d_value)


_solved.defjvp(_solved_jvp, symbolic_zeros=True)


def _refuse_impossible(problem: ProxProblem, x: Array) -> None:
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
