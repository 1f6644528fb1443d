"""Derivatives of a solution that has no multipliers, from the linear system of `system`."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxfista._base.input import as_count
from jaxfista._derivatives.check import Correction, Linear, Refinement, Standard, solve_checked
from jaxfista._derivatives.fixed_point import FixedPoint, Pair
from jaxfista._derivatives.semidefinite import Request, solve_semidefinite, usual_tol
from jaxfista._derivatives.system import Reduced, StepSystem
from jaxfista._driver import routes
from jaxfista._jax import tree, vector
from jaxfista._jax.batching import highest, when, while_loop
from jaxfista._jax.node import Node, assign, replace, static
from jaxfista._jax.slices import where_needed
from jaxfista._methods.base import Setting
from jaxfista._problem.problem import ProxProblem
from jaxfista._problem.support import occupied, restricted, top_rows

_LATER_TOL = 1e-3  # for a correction, which need only show how large the error is
# A product with A and then with Aᵀ shows curvature down to ε to this power. Any other has a few
# roundings of curvature even where h is flat.
_FAINTEST, _FLAT_ROUNDINGS = 1.6, 8
_ROUGHER = 8  # times the usual residual: what a prox that sorts or factorises can round to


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


class ProxStep(FixedPoint):
    """The fixed point of a solution that has no multipliers."""

    options: Implicit
    setting: Setting

    def step(self, problem: ProxProblem, z: Pair) -> Pair:
        return _prox_step(problem, z[0])[0], None

    def respond(self, problem: ProxProblem, z: Pair, c: Pair) -> Pair:
        return _respond(self.options, self.setting, _Fixed(problem, z[0]), c[0]), None


def _prox_step(problem: ProxProblem, x: Array) -> tuple[Array, Array]:
    return problem.forward_backward(x, problem.smooth.gradient_at(x), 1 / problem.metric)


class _Fixed(Node):
    """A problem at its solution. Its operators act on real arrays, scaled so that R = I."""

    problem: ProxProblem
    x: Array

    def enter(self, v: Array, power: float) -> Array:
        return vector.as_real(vector.times(self.problem.metric**power, v))

    def leave(self, u: Array) -> Array:
        return vector.times(self.problem.metric**-0.5, vector.from_real(u, self.x))

    def system(self) -> StepSystem:
        """The metric is constant on the penalty's blocks, so it commutes with J."""
        problem, x = self.problem, self.x
        v, curve = _prox_step(problem, x)[1], problem.smooth.hessian(x)
        _, prox = jax.linearize(lambda v: problem.penalty(v, 1 / problem.metric), v)
        return StepSystem(
            lambda u: vector.as_real(prox(vector.from_real(u, x))),
            lambda u: self.enter(curve(self.leave(u)), -0.5),
        )


def _respond(options: Implicit, setting: Setting, fixed: _Fixed, c: Array) -> Array:
    """Return dx.

    JAX is given the unsymmetric system, which unlike the symmetric one is not singular off the
    support. It derives the higher orders from that.
    """
    x, system = fixed.x, fixed.system()
    scaled = fixed.enter(c, 0.5)
    free = jax.lax.stop_gradient(system.J(tree.probe(scaled, 0))) != 0
    sizes = routes.working_sets(fixed.problem, x, setting)
    most = options.max_iter or usual_limit(scaled)

    def symmetric(request: Request, rhs: Array) -> Correction:
        whole = functools.partial(solve_semidefinite, system.symmetric, rhs, request, most)
        if not sizes:
            return whole()
        # The solve is cheaper on a working set that holds the support, if that fits in one.
        support = occupied(free) | occupied(x)
        fits, solve = jnp.sum(support) < sizes[-1], functools.partial(_on_set, sizes[-1], most)
        blank = Correction(rhs, jnp.bool_(True), request.tol, rhs)
        data = fixed, support, rhs, request
        found = where_needed(fits, solve, data, blank, numbers=sizes[-1] ** 2)
        return when(~fits, lambda _: whole(), found)

    def checked(true: Linear, reduce: Callable[[Array], Reduced], rows: Any, rhs: Array) -> Array:
        def through(request: Request, residual: Array) -> Correction:
            reduced, restore = reduce(residual)
            found = symmetric(request, reduced)
            return replace(found, step=restore(found.step))

        return _checked(options, true, through, rhs, rows, free)

    dx = jax.lax.custom_linear_solve(
        system.true,
        scaled,
        lambda _, rhs: checked(system.true, system.forward, True, rhs),
        lambda _, rhs: checked(system.transposed, system.backward, free, rhs),
    )
    return fixed.leave(dx)


def usual_limit(like: Array) -> int:
    """Return the most steps for a Krylov method. Rounding makes it need more than the dimension."""
    return min(200 + 10 * like.size, 20_000)


class _Pass(Node):
    count: Array
    answer: Array
    found: Array


def _checked(
    options: Implicit,
    product: Linear,
    through: Callable[[Request, Array], Correction],
    rhs: Array,
    rows: Any,
    free: Array,
) -> Array:
    """Solve with all the curvature that can be seen, and failing that, without the faintest."""
    eps, usual = tree.epsilon(rhs), usual_tol(rhs)
    standard, levels = Standard.of(rhs, options.tol, usual), [eps**_FAINTEST, _FLAT_ROUNDINGS * eps]

    def solve(last: _Pass) -> _Pass:
        def correct(state: Refinement) -> Correction:
            first = options.tol or usual * jnp.where(last.count > 0, _ROUGHER, 1).astype(rhs.dtype)
            tol = state.tol(first, _LATER_TOL)
            flat = jnp.asarray(levels, tree.real_dtype(rhs))[last.count]
            return through(Request(tol, flat, ~state.is_first), state.residual)

        answer = solve_checked(product, correct, rhs, rows, [free], standard)
        answer = vector.where(last.found, last.answer, answer)
        return _Pass(last.count + 1, answer, tree.every(lambda a: ~jnp.isnan(a), answer))

    def goes_on(last: _Pass) -> Array:
        return highest(~last.found) & (last.count < len(levels))

    return while_loop(goes_on, solve, _Pass(jnp.int32(0), rhs, jnp.bool_(False))).answer


def _on_set(size: int, most: int, data: tuple[_Fixed, Array, Array, Request], _: Any) -> Correction:
    fixed, support, rhs, request = data
    x, rows = fixed.x, top_rows(support, size)
    small = _Fixed(restricted(fixed.problem, rows, x), x[rows])
    found = solve_semidefinite(small.system().symmetric, rhs[rows], request, most)
    step, flat = (jnp.zeros_like(x).at[rows].set(v) for v in (found.step, found.flat))
    return replace(found, step=step, flat=flat)
