"""Derivatives of a solution, from the fixed point x = T(x, θ) of the prox step T.

In coordinates scaled so that R = I, with J the Jacobian of the prox, H the Hessian of h and
c = ∂T/∂θ·dθ, the change dx solves (I − J + JH) dx = c. It is dx = c + Ju, where

    (J − J² + JHJ) u = J(c − Hc).

That matrix is symmetric and positive semidefinite for any convex penalty.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxfista import _routes, _support
from jaxfista._derivatives.fixed_point import FixedPoint, Pair
from jaxfista._derivatives.semidefinite import solve_semidefinite
from jaxfista._driver import Setting
from jaxfista._input import as_count
from jaxfista._jax import tree
from jaxfista._jax.batching import when
from jaxfista._jax.node import Node, assign, static
from jaxfista._jax.slices import where_needed
from jaxfista._jax.tree import Tree
from jaxfista._problem import ProxProblem
from jaxfista.smooth._base import gradient
from jaxfista.smooth._curvature import hessian

Linear = Callable[[Array], Array]


class Implicit(Node):
    """Differentiate the solution itself, by conjugate gradients on its optimality condition.

    Every mode and order works, and memory does not depend on the number of iterations. If the
    linear solve does not converge, the derivative is NaN.

    Args:
        tol: The relative residual that the linear solve aims for. By default 1e-11 in float64 and
            1e-6 in float32.
        max_iter: Its iteration limit. By default 200 + 10 times the size of x, at most 20,000.

    A penalty with no exact prox has [defaults of its own](derivatives.md).
    """

    tol: float | None = static()
    max_iter: int | None = static()

    def __init__(self, tol: float | None = None, max_iter: int | None = None) -> None:
        if tol is not None and not 0 < tol < 1:
            raise ValueError(f"`tol` must lie between 0 and 1, but it is {tol}.")
        assign(self, tol=None if tol is None else float(tol))
        assign(self, max_iter=None if max_iter is None else as_count(max_iter, "max_iter"))


class ProxStep(FixedPoint):
    """The fixed point of a solution that has no multipliers."""

    options: Implicit
    setting: Setting

    def step(self, problem: ProxProblem, z: Pair) -> Pair:
        return _prox_step(problem, z[0])[0], None

    def respond(self, problem: ProxProblem, z: Pair, c: Pair) -> Pair:
        return _respond(self.options, self.setting, _Fixed(problem, z[0]), c[0]), None


def _prox_step(problem: ProxProblem, x: Tree) -> tuple[Tree, Tree]:
    steps = tree.inverse(problem.metric)
    return problem.forward_backward(x, gradient(problem.smooth, x), steps)


class _Fixed(Node):
    """A problem at its solution. Its operators act on real vectors, scaled so that R = I."""

    problem: ProxProblem
    x: Tree

    def scaled(self, v: Tree, power: float) -> Tree:
        return jax.tree.map(lambda r, a: tree.times(r**power, a), self.problem.metric, v)

    def operators(self) -> tuple[Linear, Linear]:
        """Return J and H. The metric is constant on the penalty's blocks, so it commutes with J."""
        problem, unravel = self.problem, tree.ravel(self.x)[1]
        steps = tree.inverse(problem.metric)
        _, prox = jax.linearize(
            lambda v: problem.penalty._prox(v, steps), _prox_step(problem, self.x)[1]
        )
        curve = hessian(problem.smooth, self.x)
        return (
            lambda u: tree.ravel(prox(unravel(u)))[0],
            lambda u: tree.ravel(self.scaled(curve(self.scaled(unravel(u), -0.5)), -0.5))[0],
        )


def _respond(options: Implicit, setting: Setting, fixed: _Fixed, c: Tree) -> Tree:
    """Return dx.

    JAX is given the unsymmetric system, which unlike the symmetric one is not singular off the
    support. It derives the transpose and the higher orders from that.
    """
    x, (J, H) = fixed.x, fixed.operators()
    sizes = _routes.working_sets(fixed.problem, fixed.x, setting)

    def symmetric(rhs: Array) -> Array:
        if not sizes:
            return _solve(options, J, H, rhs)
        # The solve is cheaper on a working set that holds the support, if that fits in one.
        support = _support.occupied(J(jnp.ones_like(rhs)).reshape(x.shape)) | _support.occupied(x)
        fits, solve = jnp.sum(support) < sizes[-1], functools.partial(_on_set, options, sizes[-1])
        u = where_needed(fits, solve, (fixed, support), rhs, numbers=sizes[-1] ** 2)
        return when(~fits, lambda _: _solve(options, J, H, rhs), u)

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


def _on_set(options: Implicit, size: int, data: tuple[_Fixed, Array], rhs: Array) -> Array:
    x, rows = data[0].x, _support.top_rows(data[1], size)
    small = _Fixed(_support.restricted(data[0].problem, rows, x), x[rows])
    u = _solve(options, *small.operators(), rhs.reshape(x.shape)[rows].ravel())
    return jnp.zeros_like(x).at[rows].set(u.reshape(small.x.shape)).ravel()
