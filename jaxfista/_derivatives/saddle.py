"""Derivatives of a solution that has multipliers, from the fixed point in both."""

import functools
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxfista._composed.saddle import adjoint, ascent, has_flat_faces, images
from jaxfista._derivatives.check import Correction, Linear, Refinement, Standard, solve_checked
from jaxfista._derivatives.fixed_point import FixedPoint, Pair
from jaxfista._derivatives.implicit import Implicit, usual_limit
from jaxfista._derivatives.indefinite import minres
from jaxfista._derivatives.saddle_system import SaddleSystem
from jaxfista._derivatives.system import Reduced
from jaxfista._jax import tree
from jaxfista._jax.batching import when, while_loop
from jaxfista._jax.node import Node, replace
from jaxfista._jax.sharding import varying_like
from jaxfista._multipliers.program import Metrics
from jaxfista._problem.problem import ProxProblem

# Entries of x and p, up to which a factorisation is as quick as MINRES, is quick enough for a
# penalty with curved faces, where it seldom helps, or takes seconds.
_TINY, _SMALL, _LARGE = 64, 512, 4096
_LONGEST = 10**6  # steps of MINRES, if a problem is so ill conditioned as to need Newton's method
_FIRST, _LATER = 0.6, 0.2  # Its relative residual is ε to these powers, at first and later.
# On a large problem x itself is rough, and MINRES slow. These take their place, in either dtype.
_LARGE_FIRST, _LARGE_LATER, _LARGE_ERROR = 1e-3, 0.04, 1e-2

_NEWTON_STEPS = 12  # From a solution they end in two or three, or else cycle.
_RHO = 64  # times W. Else a multiplier that changes sign throws its row on to the opposite bound.
_SAME = 1e-2  # A Jacobian that changes by less has not passed a kink.


class _Newton(Node):
    z: Pair
    slopes: Array  # J times a vector
    steps: Array
    settled: Array


class SaddleStep(FixedPoint):
    """The fixed point of a solution and its multipliers."""

    options: Implicit
    metrics: Metrics
    stiff: Array  # The solve needed Newton steps.
    refines: Array  # It converged to the default tolerance.
    usable: Any = True

    def step(self, problem: ProxProblem, z: Pair) -> Pair:
        (x, p), metrics = z, self.metrics
        total = problem.smooth.gradient_at(x) + adjoint(problem, p, x)
        new = problem.forward_backward(x, total, tree.inverse(metrics.R))[0]
        return new, ascent(problem, metrics.W, images(problem, x), p)[0]

    def refined(self, problem: ProxProblem, z: Pair) -> tuple[Self, Pair]:
        """Where the faces are flat, take Newton steps on z = T(z) until they pass no kink."""
        like, eps = tree.ravel(z)[0], tree.epsilon(z)
        if not has_flat_faces(problem, z) or like.size > _LARGE:
            # On curved faces MINRES comes first, since a factorisation can mistake the rank.
            return replace(self, stiff=self.stiff & (like.size > _SMALL)), z
        rho = jnp.where(self.stiff, _RHO, jnp.ones((), like.dtype))
        T = replace(self, metrics=Metrics(self.metrics.R, optax.tree.scale(rho, self.metrics.W)))
        signs = jnp.where(tree.probe(like, 0) < 0, -1, jnp.ones_like(like))

        def solve(system: SaddleSystem, rhs: Array) -> Array:
            if like.size <= _TINY:
                return system.factorised().solve(rhs)
            most = jnp.where(self.stiff, 0, usual_limit(like))
            rough = minres(system.symmetric, rhs, eps**_LATER, most)
            return when(self.stiff, lambda _: system.factorised().solve(rhs), rough)

        def step(last: _Newton) -> _Newton:
            system = SaddleSystem(problem, T.metrics, last.z)
            miss, slopes = (
                system.enter(optax.tree.sub(T.step(problem, last.z), last.z)),
                system.J(signs),
            )
            vectors = [slopes - last.slopes, miss, system.enter(last.z)]
            turn, worst, size = tree.totals(peaks=tree.moduli(vectors))
            settled = (turn <= _SAME) & (worst <= _RHO * eps * size)

            def move(c: Array) -> Array:
                rhs, restore = system.forward(c)
                return restore(solve(system, rhs))

            change = system.leave(when(~settled, move, jnp.where(settled, 0, miss)))
            steps = jnp.where(jnp.isfinite(worst), last.steps + 1, _NEWTON_STEPS)
            return _Newton(optax.tree.add(last.z, change), slopes, steps, settled)

        def goes_on(last: _Newton) -> Array:
            return self.refines & ~last.settled & (last.steps < _NEWTON_STEPS)

        first = _Newton(z, jnp.inf * signs, jnp.int32(0), jnp.bool_(False))
        end = while_loop(goes_on, step, varying_like(first, lambda: (self, z)))
        # Steps can also cycle among multipliers that are not unique, which does x no harm.
        usable = end.settled | ~self.stiff | ~self.refines
        return replace(self, usable=usable), tree.select(end.settled, end.z, z)

    def respond(self, problem: ProxProblem, z: Pair, c: Pair) -> Pair:
        system = SaddleSystem(problem, self.metrics, z)
        free = jax.lax.stop_gradient(system.J(tree.probe(system.like, 0))) != 0
        large = free.size > (_LARGE if has_flat_faces(problem, z) else _SMALL)
        solve = functools.partial(self._solve, system, free, large)
        change = jax.lax.custom_linear_solve(
            system.true,
            system.enter(c),
            lambda _, rhs: solve(system.forward, system.true, rhs, True),
            lambda _, rhs: solve(system.backward, system.transposed, rhs, free),
        )
        return system.leave(change)

    def _solve(
        self,
        system: SaddleSystem,
        free: Array,
        large: bool,
        reduce: Callable[[Array], Reduced],
        true: Linear,
        rhs: Array,
        rows: Any,
    ) -> Array:
        """Solve the true system through the symmetric one: by MINRES, or else densely."""
        options, eps = self.options, tree.epsilon(rhs)
        dense = not (large or options.max_iter)
        standard = Standard.of(rhs, options.tol, _LARGE_FIRST if large else eps**_FIRST)
        tols: list[Any] = [jnp.asarray(eps**power, rhs.dtype) for power in (_FIRST, _LATER)]
        if large:
            tols = tree.select(self.stiff, tols, [_LARGE_FIRST, _LARGE_LATER])
            standard = replace(standard, aim=standard.aim**0.5 / 2, guarantee=_LARGE_ERROR)
        longest = 0 if dense else min(100 * rhs.size, _LONGEST)
        most = options.max_iter or jnp.where(self.stiff, longest, jnp.int32(usual_limit(rhs)))

        def checked(method: Callable[[Refinement, Array], Array]) -> Array:
            def correct(last: Refinement) -> Correction:
                reduced, restore = reduce(last.residual)
                return Correction(restore(method(last, reduced)), jnp.asarray(self.usable))

            # Multipliers need not be unique, and an error in them that matters shows in x.
            return solve_checked(true, correct, rhs, rows, [free & system.of_x], standard)

        def iteratively(last: Refinement, v: Array) -> Array:
            return minres(system.symmetric, v, last.tol(options.tol or tols[0], tols[1]), most)

        def densely(_: Array) -> Array:
            factors = system.factorised()
            return checked(lambda _, v: factors.solve(v))

        if dense and rhs.size <= _TINY:
            return densely(rhs)
        answer = checked(iteratively)
        failed = jnp.isnan(answer[0]) & tree.every(jnp.isfinite, rhs)
        return when(failed, densely, answer) if dense else answer
