"""Derivatives of a solution that has multipliers: a composed problem, a QP or a plan."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxfista._base.tolerances import derivative_guarantee
from jaxfista._derivatives.check import Correction, Refinement, Standard, solve_checked
from jaxfista._derivatives.fixed_point import FixedPoint, P, Pair
from jaxfista._derivatives.options import Implicit
from jaxfista._derivatives.saddle_system import (
    NEARLY_LINEAR,
    DenseSaddle,
    SaddleSystem,
    by_minres,
    saddle_step,
)
from jaxfista._derivatives.system import Reduced
from jaxfista._jax import tree
from jaxfista._jax.node import Node, replace
from jaxfista._jax.slices import where_needed
from jaxfista._linear.conjugate import Product
from jaxfista._multipliers.lagrangian import Coordinates
from jaxfista._multipliers.matrices import Explicit
from jaxfista._multipliers.program import ConvexProgram, PrimalDual
from jaxfista._multipliers.settle import Schedule, settle

_FIRST, _LATER = 0.6, 0.2  # MINRES leaves a residual of ε to these powers, at first and later.


class _Found(Node):
    """What the refinement leaves for the linear solve."""

    coordinates: Coordinates
    epsilon: Array  # of its schedule
    is_settled: Array
    factors: DenseSaddle | None


class _Settled(Node):
    z: Pair
    is_settled: Array
    factors: DenseSaddle | None


class SaddleStep(FixedPoint[P]):
    """The fixed point of a solution and its multipliers."""

    options: Implicit
    refines: Array  # The solve converged to the default tolerance.
    found: Any = dataclasses.field(default=None, kw_only=True)  # by `refined`

    def program(self, problem: P) -> ConvexProgram:
        """Return the problem as the method of multipliers sees it."""
        raise NotImplementedError

    def chosen(self, problem: P, x: Array) -> tuple[Coordinates, Schedule]:
        """Return the coordinates for that method, with their linear solver, and its weights."""
        raise NotImplementedError

    def held(self, program: Any, z: Pair) -> Pair:
        """Return the pair with multipliers that hold any row which is exactly at a kink."""
        return z

    def refined(self, problem: P, z: Pair) -> tuple[Self, Pair]:
        """Rounds are needed unless quick factors show that a Newton step stays on the face."""
        program, (coordinates, schedule) = self.program(problem), self.chosen(problem, z[0])
        face, need = _Settled(self.held(program, z), jnp.bool_(True), None), self.refines
        is_flat = all(jax.tree.leaves(program.penalty.has_flat_faces(z[1])))
        if isinstance(coordinates.matrices, Explicit) and is_flat and not self.options.max_iter:
            face, need = self._after_newton_step(program, coordinates, face.z)
        data, numbers = (self, program, coordinates, schedule), optax.tree.size((coordinates, face))
        face = where_needed(need, _settled, data, face, numbers=numbers, few=1)
        found = _Found(coordinates, schedule.epsilon, face.is_settled, face.factors)
        return replace(self, found=found), face.z

    def _after_newton_step(
        self, program: ConvexProgram, coordinates: Coordinates, z: Pair
    ) -> tuple[_Settled, Array]:
        metrics = coordinates.metrics
        system = SaddleSystem(program, metrics, z)
        factors, is_accurate = DenseSaddle.quickly(system)
        miss = optax.tree.sub(saddle_step(program, metrics, z), z)
        rhs, restore = system.forward(system.enter(miss))
        step = system.leave(restore(factors.solve(rhs)))
        # Twice the step covers the error of the factors.
        beyond = SaddleSystem(program, metrics, tree.along(z, 2.0, step))
        stays = is_accurate & jnp.all(beyond.slopes == system.slopes)
        z = tree.select(stays & self.refines, optax.tree.add(z, step), z)
        return _Settled(z, jnp.bool_(True), factors), ~is_accurate | (self.refines & ~stays)

    def step(self, problem: P, z: Pair) -> Pair:
        return saddle_step(self.program(problem), self.found.coordinates.metrics, z)

    def respond(self, problem: P, z: Pair, c: Pair) -> Pair:
        program, options, found = self.program(problem), self.options, self.found
        system = SaddleSystem(program, found.coordinates.metrics, z)
        standard = Standard.of(system.like, options.tol, tree.epsilon(z) ** _FIRST)

        def with_factors() -> tuple[Callable[[Refinement, Array], Array], list[Array], Standard]:
            aim, parts = standard.aim / NEARLY_LINEAR, [system.of_x, ~system.of_x]
            return lambda _, v: found.factors.solve(v), parts, replace(standard, aim=aim)

        def with_minres() -> tuple[Callable[[Refinement, Array], Array], list[Array], Standard]:
            eps, most = found.epsilon, options._limit(system.like)
            minres = by_minres(system, program, found.coordinates, z, most)
            tols = options.tol or eps**_FIRST, eps**_LATER
            is_rough = eps > tree.epsilon(z)
            allowed = jnp.where(is_rough, derivative_guarantee(np.float32(0)), standard.guarantee)
            # Each further digit would take as long as all before it. Multipliers need not be
            # unique, and an error in them that matters shows in x.
            own = replace(standard, aim=allowed / 2, guarantee=allowed)
            return lambda last, v: minres(last, v, last.tol(*tols)), [system.of_x], own

        def solve(reduce: Callable[[Array], Reduced], true: Product, rhs: Array) -> Array:
            method, parts, own = with_minres() if found.factors is None else with_factors()

            def correct(last: Refinement) -> Correction:
                reduced, restore = reduce(last.residual)
                return Correction(restore(method(last, reduced)), found.is_settled)

            return solve_checked(true, correct, rhs, True, parts, own)

        change = jax.lax.custom_linear_solve(
            system.true,
            system.enter(c),
            lambda _, rhs: solve(system.forward, system.true, rhs),
            lambda _, rhs: solve(system.backward, system.transposed, rhs),
        )
        return system.leave(change)


def _settled(
    data: tuple[SaddleStep, ConvexProgram, Coordinates, Schedule], face: _Settled
) -> _Settled:
    rule, program, coordinates, schedule = data
    point, is_settled = settle(program, coordinates, schedule, PrimalDual(*face.z), rule.refines)
    z = tree.select(is_settled, rule.held(program, (point.x, point.y)), face.z)
    factors = face.factors and DenseSaddle.exactly(SaddleSystem(program, coordinates.metrics, z))
    return _Settled(z, is_settled, factors)
