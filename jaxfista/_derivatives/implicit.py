"""Derivatives of a solution, from the fixed point x = T(x, θ) of the prox step T.

In coordinates scaled so that R = I, with J the Jacobian of the prox, H the Hessian of h and
c = ∂T/∂θ·dθ, the change dx solves (I − J + JH) dx = c. It is dx = c + Ju, where

    (J − J² + JHJ) u = J(c − Hc).

That matrix is symmetric and positive semidefinite for any convex penalty.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import sequential_vmap
from jax.custom_derivatives import SymbolicZero

from jaxfista._derivatives.semidefinite import solve_semidefinite
from jaxfista._fista.step import forward_backward
from jaxfista._input import as_count
from jaxfista._jax import tree
from jaxfista._jax.closure import Closure
from jaxfista._jax.node import Node, assign, replace, static
from jaxfista._jax.tree import Tree
from jaxfista._models import working_set as _working_set
from jaxfista._problem import Problem, objective
from jaxfista.smooth._base import gradient, hessian

Linear = Callable[[Array], Array]


class Implicit(Node):
    """Differentiate the solution itself, by conjugate gradients on its optimality condition.

    Every mode and order works, and memory does not depend on the number of iterations. If the
    linear solve does not converge, the derivative is NaN.

    Args:
        tol: The relative residual that the linear solve aims for. By default 1e-11 in float64 and
            1e-6 in float32.
        max_iter: Its iteration limit. By default 200 + 10 times the size of x, at most 20,000.
    """

    tol: float | None = static()
    max_iter: int | None = static()

    def __init__(self, tol: float | None = None, max_iter: int | None = None) -> None:
        if tol is not None and not 0 < tol < 1:
            raise ValueError(f"`tol` must lie between 0 and 1, but it is {tol}.")
        assign(self, tol=None if tol is None else float(tol))
        assign(self, max_iter=None if max_iter is None else as_count(max_iter, "max_iter"))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def differentiable(
    options: Implicit, spread: bool, problem: Problem, x: Tree, ok: Array
) -> tuple[Tree, Array]:
    """Return the solution x and f(x), as functions of the problem's terms."""
    return x, objective(problem, x)


@functools.partial(differentiable.defjvp, symbolic_zeros=True)
def _differentiable_jvp(options: Implicit, spread: bool, primals: Any, tangents: Any) -> Any:
    problem, x, ok = primals
    x, value = differentiable(options, spread, problem, x, ok)  # for the higher orders
    leaves, structure = tree.flatten(problem)
    changes = structure.flatten_up_to(tangents[0])
    moving = [i for i, change in enumerate(changes) if not isinstance(change, SymbolicZero)]
    if not moving:
        return (x, value), jax.tree.map(jnp.zeros_like, (x, value))

    def at(*theta: Array) -> Problem:
        moved = dict(zip(moving, theta, strict=True))
        return _harmless(ok, structure.unflatten([moved.get(i, a) for i, a in enumerate(leaves)]))

    theta, d_theta = [leaves[i] for i in moving], [changes[i] for i in moving]
    safe = jax.tree.map(lambda a: jnp.where(ok, a, 1), x)
    _, c = jax.jvp(lambda *theta: _prox_step(at(*theta), safe)[0], theta, d_theta)
    dx = _where(ok, _respond(options, spread, _Fixed(at(*theta), safe), _where(ok, c)))
    _, d_value = jax.jvp(lambda x, *theta: objective(at(*theta), x), [safe, *theta], [dx, *d_theta])
    return (x, value), (dx, _where(ok, d_value))


def _where(ok: Array, change: Tree) -> Tree:
    return jax.tree.map(lambda a: jnp.where(ok, a, 0), change)


def _harmless(ok: Array, problem: Problem) -> Problem:
    """Replace a failed member's numbers, so that its NaN cannot reach a gradient that is shared.

    Large matrices are left alone, since each member would get a copy.
    """
    large = max(4096, max(a.size for a in jax.tree.leaves(problem.smooth) or [ok]) // 4)

    def harmless(leaf: Array) -> Array:
        exempt = not jnp.issubdtype(leaf.dtype, jnp.inexact) or (
            leaf.size > large and leaf.ndim > 1
        )
        return leaf if exempt else jnp.where(ok, leaf, 1)

    def keeping_type(leaf: Array) -> Array:
        # A traced function fixes which of its arguments differ across the devices of a shard_map.
        new = harmless(leaf)
        return new if jax.typeof(new) == jax.typeof(leaf) else leaf

    def visit(node: Any) -> Any:
        return jax.tree.map(keeping_type, node) if isinstance(node, Closure) else harmless(node)

    metric = jax.tree.map(lambda r: jnp.where(ok, r, 1), problem.metric)
    problem = jax.tree.map(visit, problem, is_leaf=lambda node: isinstance(node, Closure))
    return replace(problem, metric=metric)


def _prox_step(problem: Problem, x: Tree) -> tuple[Tree, Tree]:
    return forward_backward(
        problem, x, gradient(problem.smooth, x), jax.tree.map(jnp.reciprocal, problem.metric)
    )


class _Fixed(Node):
    """A problem at its solution. Its operators act on real vectors, scaled so that R = I."""

    problem: Problem
    x: Tree

    def scaled(self, v: Tree, power: float) -> Tree:
        return jax.tree.map(lambda r, a: tree.times(r**power, a), self.problem.metric, v)

    def operators(self) -> tuple[Linear, Linear]:
        """Return J and H. The metric is constant on the penalty's blocks, so it commutes with J."""
        problem, unravel = self.problem, tree.ravel(self.x)[1]
        steps = jax.tree.map(jnp.reciprocal, problem.metric)
        _, prox = jax.linearize(
            lambda v: problem.penalty._prox(v, steps), _prox_step(problem, self.x)[1]
        )
        curve = hessian(problem.smooth, self.x)
        return (
            lambda u: tree.ravel(prox(unravel(u)))[0],
            lambda u: tree.ravel(self.scaled(curve(self.scaled(unravel(u), -0.5)), -0.5))[0],
        )


def _respond(options: Implicit, spread: bool, fixed: _Fixed, c: Tree) -> Tree:
    """Return dx.

    JAX is given the unsymmetric system, which unlike the symmetric one is not singular off the
    support. It derives the transpose and the higher orders from that.
    """
    J, H = fixed.operators()
    sizes = [] if spread else _working_set.sizes(fixed.problem, fixed.x)

    def symmetric(rhs: Array) -> Array:
        if sizes:
            return sequential_vmap(functools.partial(_solve_on_support, options, sizes[-1]))(
                fixed, rhs
            )
        return _solve(options, J, H, rhs)

    def transposed(_: Linear, v: Array) -> Array:
        response = J(symmetric(J(v)))
        return v + response - H(response)

    flat, unravel = tree.ravel(fixed.scaled(c, 0.5))
    dx = jax.lax.custom_linear_solve(
        lambda d: d - J(d - H(d)), flat, lambda _, c: c + J(symmetric(J(c - H(c)))), transposed
    )
    return fixed.scaled(unravel(dx), -0.5)


def _solve(options: Implicit, J: Linear, H: Linear, rhs: Array) -> Array:
    def matrix(u: Array) -> Array:
        projected = J(u)
        return projected - J(projected) + J(H(projected))

    return solve_semidefinite(matrix, rhs, options.tol, options.max_iter)


def _solve_on_support(options: Implicit, size: int, fixed: _Fixed, rhs: Array) -> Array:
    """Solve on a working set that holds the support, if it fits."""
    x, (J, H) = fixed.x, fixed.operators()
    support = _working_set.occupied(J(jnp.ones_like(rhs)).reshape(x.shape)) | _working_set.occupied(
        x
    )

    def on_support() -> Array:
        rows = _working_set.top_rows(support, size)
        metric = jnp.broadcast_to(fixed.problem.metric, x.shape)[rows]
        small = _Fixed(
            replace(_working_set.restricted(fixed.problem, rows, x), metric=metric), x[rows]
        )
        u = _solve(options, *small.operators(), rhs.reshape(x.shape)[rows].ravel())
        return jnp.zeros_like(x).at[rows].set(u.reshape(small.x.shape)).ravel()

    return jax.lax.cond(jnp.sum(support) <= size, on_support, lambda: _solve(options, J, H, rhs))
