"""The one rule that makes a solution a function of its problem.

It refines the solution until its active set is settled, and then solves and checks the linear
system of that set. A kind of problem supplies only a map that its solution is fixed by.
"""

from typing import Any, Generic, Self, TypeVar

import jax
import optax
from jax import Array

from jaxfista._jax import tree
from jaxfista._jax.masking import masked, masked_jvp, zero_unless
from jaxfista._jax.node import Node
from jaxfista._jax.precision import full_precision
from jaxfista._jax.tree import Tree

Pair = tuple[Array, Tree]  # x, and its multipliers or None
P = TypeVar("P")


class FixedPoint(Node, Generic[P]):
    """A map T for which the solution z has z = T(z)."""

    def refined(self, problem: P, z: Pair) -> tuple[Self, Pair]:
        """Return a z whose active set is settled, and the map with what it learnt on the way."""
        raise NotImplementedError

    def step(self, problem: P, z: Pair) -> Pair:
        """Return T(z)."""
        raise NotImplementedError

    def respond(self, problem: P, z: Pair, c: Pair) -> Pair:
        """Return the change of z, if a change of the problem moves T(z) by c."""
        raise NotImplementedError

    def on_face(self, problem: P, z: Pair) -> Pair:
        """Return z again, by a map whose derivative is exactly zero for an entry that is held."""
        return z

    def attach(self, problem: P, z: Pair, ok: Array, value: Array | None = None) -> Any:
        """Return z and any `problem.value_at(x)`, as functions of the problem if that is `ok`."""
        return _solved(problem, self, z, value, ok)


@jax.custom_jvp
def _solved(problem: Any, T: FixedPoint, z: Pair, value: Array | None, ok: Array) -> Any:
    return z, value


@full_precision
def _solved_jvp(primals: Any, tangents: Any) -> Any:
    (problem, T, _, value, ok), d_problem = primals, tangents[0]
    result = _solved(*primals)  # for the higher orders
    if not tree.moves(d_problem):
        return result, optax.tree.zeros_like(result)
    sound, T, z = masked(ok, (problem, T, result[0]))
    T, *fixed = jax.lax.stop_gradient((T, sound, z))
    T, better = T.refined(*fixed)
    if better is not fixed[1]:
        z = optax.tree.add(better, optax.tree.sub(z, fixed[1]))
    c = masked_jvp(lambda own: T.step(own, z), ok, problem, d_problem)
    moving = (problem, z), (d_problem, zero_unless(ok, T.respond(sound, z, c)))
    change = masked_jvp(lambda own: T.on_face(*own), ok, *moving)
    if value is None:
        return result, (change, None)
    # Without multipliers, f is stationary along all that the linear solve adds to c.
    dx = (c if z[1] is None else change)[0]
    d_value = masked_jvp(lambda own: own[0].value_at(own[1]), ok, (problem, z[0]), (d_problem, dx))
    return result, (change, d_value)


_solved.defjvp(_solved_jvp, symbolic_zeros=True)
