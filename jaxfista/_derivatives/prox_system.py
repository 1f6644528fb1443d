"""The linear system of `system` for an exact prox, solved by conjugate gradients."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxfista._derivatives.check import Correction, Refinement, Standard, solve_checked
from jaxfista._derivatives.options import Implicit
from jaxfista._derivatives.semidefinite import Request, solve_semidefinite, usual_tol
from jaxfista._derivatives.system import Reduced, StepSystem
from jaxfista._driver import routes
from jaxfista._jax import tree, vector
from jaxfista._jax.batching import highest, when, while_loop
from jaxfista._jax.node import Node, replace
from jaxfista._jax.slices import where_needed
from jaxfista._linear.conjugate import Product, conjugate_gradients
from jaxfista._methods.base import Setting
from jaxfista._problem.problem import ProxProblem
from jaxfista._problem.support import occupied, restricted, top_rows
from jaxfista.smooth._quadratic import Hessian

_LATER_TOL = 1e-3  # for a correction, which need only show how large the error is
# A product with A and then with Aᵀ shows curvature down to ε to this power. Any other has a few
# roundings of curvature even where h is flat.
_FAINTEST, _FLAT_ROUNDINGS = 1.6, 8
_CONTRACTION = 1 / 8  # the most of its error that a round with a cheaper Hessian may leave
_OFF_FACE_ROUNDINGS = 256  # that a prox which couples entries leaves where no step can remove them


def prox_step(problem: ProxProblem, x: Array, tilt: Array | None) -> tuple[Array, Array]:
    """Return the step from x in the problem's metric, and the argument of its prox."""
    gradient = problem.smooth.gradient_at(x)
    gradient = gradient if tilt is None else gradient + tilt
    return problem.forward_backward(x, gradient, 1 / problem.metric)


class ProxSystem(Node):
    """A problem at its solution. Its operators act on real arrays, scaled so that R = I."""

    problem: ProxProblem
    x: Array
    tilt: Array | None  # a constant that is added to ∇h
    scales: Array | None  # that give the Hessian a diagonal of ones, unless the metric does

    def respond(self, options: Implicit, setting: Setting, c: Array, stretch: Any) -> Array:
        """Return dx, where the steps are `stretch` times as long as the curvature calls for.

        JAX is given the unsymmetric system, which unlike the symmetric one is not singular off the
        support. It derives the higher orders from that.
        """
        x, system, scaled = self.x, self._operators(), self._enter(c, 0.5)
        free = jax.lax.stop_gradient(system.J(tree.probe(scaled, 0))) != 0
        sizes, most = routes.working_sets(self.problem, x, setting), options._limit(scaled)

        formed = routes.cheaper_hessian(jax.lax.stop_gradient(self.problem), x, setting)

        def symmetric(request: Request, rhs: Array) -> Correction:
            whole = functools.partial(self._solved, system, rhs, request, most)
            if formed is not None and self.scales is None:
                serves, found = self._through(formed, system, rhs, request, most)
                return when(~serves, lambda _: whole(), found)
            if not sizes:
                return whole()
            # The solve is cheaper on a working set that holds the support, if that fits in one.
            support = occupied(free) | occupied(x)
            fits, solve = jnp.sum(support) < sizes[-1], functools.partial(_on_set, sizes[-1], most)
            blank = Correction(rhs, jnp.bool_(True), request.tol, rhs)
            data = self, support, rhs, request
            found = where_needed(fits, solve, data, blank, numbers=sizes[-1] ** 2)
            return when(~fits, lambda _: whole(), found)

        def checked(
            true: Product, reduce: Callable[[Array], Reduced], rows: Any, rhs: Array
        ) -> Array:
            def through(request: Request, residual: Array) -> Correction:
                reduced, restore = reduce(residual)
                found = symmetric(self._within_reach(request, residual, reduced), reduced)
                return replace(found, step=restore(found.step))

            return _checked(options, true, through, rhs, rows, free, stretch)

        dx = jax.lax.custom_linear_solve(
            system.true,
            scaled,
            lambda _, rhs: checked(system.true, system.forward, True, rhs),
            lambda _, rhs: checked(system.transposed, system.backward, free, rhs),
        )
        return self._leave(dx)

    def _enter(self, v: Array, power: float) -> Array:
        return vector.as_real(vector.times(self.problem.metric**power, v))

    def _leave(self, u: Array) -> Array:
        return vector.times(self.problem.metric**-0.5, vector.from_real(u, self.x))

    def _scaled(self, u: Array) -> Array:
        return vector.as_real(vector.times(self.scales, vector.from_real(u, self.x)))

    def _operators(self) -> StepSystem:
        """The metric is constant on the penalty's blocks, so it commutes with J."""
        problem, x = self.problem, self.x
        v, curve = prox_step(problem, x, self.tilt)[1], problem.smooth.hessian(x)
        _, prox = jax.linearize(lambda v: problem.penalty(v, 1 / problem.metric), v)
        return StepSystem(
            lambda u: vector.as_real(prox(vector.from_real(u, x))),
            lambda u: self._enter(curve(self._leave(u)), -0.5),
        )

    def _within_reach(self, request: Request, residual: Array, reduced: Array) -> Request:
        if self.scales is None:
            return request
        whole, left = tree.totals(*(self._scaled(v) ** 2 for v in (residual, reduced)))
        least = _OFF_FACE_ROUNDINGS * tree.epsilon(whole) * jnp.sqrt(whole / left)
        return replace(request, tol=jnp.fmax(request.tol, jnp.minimum(least, 1)))

    def _through(
        self, formed: Hessian, system: StepSystem, rhs: Array, request: Request, most: int
    ) -> tuple[Array, Correction]:
        """Solve with a Hessian that is cheaper and less exact. Say if refinement can mend that."""
        rough = StepSystem(system.J, lambda u: self._enter(formed.times(self._leave(u)), -0.5))
        # The first round can gain only the digits of that Hessian, so the next gains the others.
        later = jnp.minimum(request.tol, usual_tol(rhs) / formed.error)
        tol = jnp.where(request.is_rough, later, jnp.maximum(request.tol, formed.error))
        u, end = conjugate_gradients(rough.symmetric, rhs, tol, jnp.int32(most), flat=formed.error)
        serves = end.solved & (end.gain * formed.error <= _CONTRACTION)
        return serves, Correction(u, jnp.bool_(True), end.gain, 0 * rhs)

    def _solved(self, system: StepSystem, rhs: Array, request: Request, most: int) -> Correction:
        if self.scales is None:
            return solve_semidefinite(system.symmetric, rhs, request, most)
        found = solve_semidefinite(
            lambda u: self._scaled(system.symmetric(self._scaled(u))),
            self._scaled(rhs),
            request,
            most,
        )
        # The gain is in other units than those of the check, which must then do without it.
        return Correction(self._scaled(found.step), found.whole, jnp.inf + found.gain, 0 * rhs)


class _Pass(Node):
    count: Array
    answer: Array
    found: Array


def _checked(
    options: Implicit,
    product: Product,
    through: Callable[[Request, Array], Correction],
    rhs: Array,
    rows: Any,
    free: Array,
    norm: Any,
) -> Array:
    """Solve with all the curvature that can be seen, and failing that, without the faintest."""
    eps, usual = tree.epsilon(rhs), usual_tol(rhs)
    standard = replace(Standard.of(rhs, options.tol, usual), norm=norm)
    levels = [eps**_FAINTEST, _FLAT_ROUNDINGS * eps]

    def solve(last: _Pass) -> _Pass:
        def correct(state: Refinement) -> Correction:
            tol = state.tol(options.tol or usual, _LATER_TOL)
            flat = jnp.asarray(levels, tree.real_dtype(rhs))[last.count]
            return through(Request(tol, flat, ~state.is_first), state.residual)

        answer = solve_checked(product, correct, rhs, rows, [free], standard)
        answer = vector.where(last.found, last.answer, answer)
        return _Pass(last.count + 1, answer, tree.every(lambda a: ~jnp.isnan(a), answer))

    def goes_on(last: _Pass) -> Array:
        return highest(~last.found) & (last.count < len(levels))

    return while_loop(goes_on, solve, _Pass(jnp.int32(0), rhs, jnp.bool_(False))).answer


def _on_set(
    size: int, most: int, data: tuple[ProxSystem, Array, Array, Request], _: Any
) -> Correction:
    whole, support, rhs, request = data
    x, rows = whole.x, top_rows(support, size)
    own = jax.tree.map(lambda a: jnp.broadcast_to(a, x.shape)[rows], (x, whole.tilt, whole.scales))
    small = ProxSystem(restricted(whole.problem, rows, x), *own)
    found = small._solved(small._operators(), rhs[rows], request, most)
    step, flat = (jnp.zeros_like(x).at[rows].set(v) for v in (found.step, found.flat))
    return replace(found, step=step, flat=flat)
