"""The search for one plan, as a program in the whitened inputs w, and the verdict on it."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxfista._base.tolerances import least_guarantee
from jaxfista._driver import routes
from jaxfista._jax.node import Node, replace
from jaxfista._jax.tree import epsilon, peak
from jaxfista._methods.base import Setting
from jaxfista._multipliers import kkt
from jaxfista._multipliers.lagrangian import Coordinates
from jaxfista._multipliers.matrices import DenseSolver, Explicit
from jaxfista._multipliers.program import Metrics, PrimalDual
from jaxfista._programs.derivative import differentiable
from jaxfista._programs.dual import DualFista, ascend
from jaxfista._programs.program import Program, ProgramState
from jaxfista._programs.search import ProgramFormulation
from jaxfista.mpc._plant import Trajectory
from jaxfista.mpc._problem import Problem
from jaxfista.mpc._riccati import each
from jaxfista.mpc._staged import Staged

# An input's error is allowed this many times τ or `tol`, since it sums the errors of several rows.
_SUMMED = 4
_NEAR_ZERO = 16  # A row near zero is judged beside its peak along the plan, divided by this.
_FED_BACK = 512  # The terms of an input's feedback are allowed τ of them, divided by this.
_STORED = 2  # roundings of the present state, by which it may be off
_MARGIN = 1e-3  # of τ: the violation that a certificate of infeasibility may ignore


class Plan(Node):
    """A problem, a state, and what the regulator would do from there with no bounds."""

    problem: Problem  # with its states measured from the origin
    origin: Array
    s0: Array
    offsets: Array
    free: Trajectory

    def rows(self, path: Trajectory) -> Array:
        """Return the bounded rows of a trajectory."""
        before = jnp.concatenate([self.s0[None], path.states[:-1]])
        return self.problem._rows.of(before, path.inputs, path.states)

    @property
    def units(self) -> Array:
        """What brings each row's length to 1, if it has any."""
        return 1 / jnp.where(self.problem._lengths > 0, self.problem._lengths, 1)

    def program(self) -> Program:
        """Return the program in w. It leaves out the rows that no input can reach."""
        problem = self.problem
        assert problem._dual is not None
        bounds = problem._bounds.shifted(self.rows(self.free)).scaled(self.units)
        bounds = jax.tree.map(jnp.ravel, bounds.without(problem._lengths == 0))
        return Program(problem._dual.matrices, jnp.zeros_like(self.offsets).ravel(), bounds)

    def displaced(self, w: Array) -> Program:
        """Return the program in the displacement from w, with more digits in the states' bounds."""
        problem, root = self.problem, self.problem._plant.regulator.root
        assert problem._dual is not None
        offsets = self.offsets + each(root, w.reshape(self.offsets.shape))
        path = problem._plant.follow(self.s0, offsets, None)
        fixed, rough = jax.lax.stop_gradient((self, path))
        errors = replace(fixed, s0=0 * fixed.s0).rows(fixed.problem._plant.errors(fixed.s0, rough))
        bounds = problem._bounds.shifted(self.rows(path)).shifted(errors).scaled(self.units)
        is_hard = True if bounds.ceiling is None else jnp.isinf(bounds.ceiling)
        bounds = jax.tree.map(jnp.ravel, bounds.without((problem._lengths == 0) & is_hard))
        if isinstance(matrices := problem._dual.matrices, Staged):
            matrices = matrices.at_its_most_exact()
        return Program(matrices, w, bounds)

    def priced(self, y: Array) -> Array:
        """Add the multipliers of broken rows that no input reaches, but might after a change."""
        bounds, unreached = self.problem._bounds, self.problem._lengths == 0
        if bounds.ceiling is None:
            return y
        excess = bounds.slack(self.rows(self.free), jnp.zeros_like(bounds.lower))
        broken = unreached & (excess != 0) & jnp.isfinite(bounds.ceiling)
        return jnp.where(broken.ravel(), jnp.copysign(bounds.ceiling, excess).ravel(), y)

    def intervals(self, y: Array) -> tuple[Array, Array]:
        """Return where each row must lie for y to be the program's multipliers."""
        bounds = self.problem._bounds
        if bounds.ceiling is not None:  # A soft row that no input can reach lies where it must.
            bounds = bounds.without((self.problem._lengths == 0) & jnp.isfinite(bounds.ceiling))
            bounds = replace(bounds, ceiling=self.problem._bounds.scaled(self.units).ceiling)
        return bounds.given(y.reshape(bounds.lower.shape))

    def follow(self, w: Array, y: Array) -> Trajectory:
        """Return the plant's own trajectory. An input with a multiplier is exactly at its bound."""
        plant, count = self.problem._plant, self.problem._rows.inputs
        low, high = self.intervals(y)
        offsets = self.offsets + each(plant.regulator.root, w.reshape(self.offsets.shape))
        return plant.follow(self.s0, offsets, (low[:, :count], high[:, :count]) if count else None)

    def sizes(self, path: Trajectory) -> tuple[Array, Array]:
        """Return how large each input and state is, on this path or the free one."""
        inputs, states = (
            jnp.max(jnp.maximum(jnp.abs(a), jnp.abs(b)), axis=0)
            for a, b in ((path.inputs, self.free.inputs), (path.states, self.free.states))
        )
        return inputs, jnp.maximum(states, jnp.abs(self.s0))

    def _row_sizes(self, rows: Array, nearest: Array, base: Any) -> Array:
        """Return how large each row is, if `base` is added to it. The smaller measure counts."""
        least, free = (
            jnp.max(jnp.abs(a + base), axis=0)[None] for a in (rows, self.rows(self.free))
        )
        # A row that no input reaches holds only as well as an earlier plan made it, on its scale.
        least = jnp.where(self.problem._lengths == 0, jnp.maximum(least, free), least)
        return jnp.maximum(jnp.abs(nearest + base), least / _NEAR_ZERO)

    def errors(
        self, path: Trajectory, w: Array, y: Array, tol: Array | None
    ) -> tuple[kkt.Errors, kkt.Errors]:
        """Return each row's slack and each input's imbalance, with what is allowed on its scale."""
        problem, tau = self.problem, least_guarantee(w)
        root, horizon = problem._plant.regulator.root, len(self.offsets)
        assert problem._dual is not None
        of_inputs, of_states = problem._plant.rounding(*self.sizes(path))
        # The state may come from an earlier plan, and lie a rounding beyond the bound that it kept.
        of_states += _STORED * epsilon(w) * jnp.abs(self.origin)
        of_rows = (jnp.tile(a, (horizon, 1)) for a in (of_states, of_inputs, of_states))
        allowed = jax.tree.map(jnp.abs, problem._rows).of(*of_rows)
        of_inputs *= 1 + tau / (_FED_BACK * epsilon(w))
        if tol is not None:  # The user's ε bounds the errors in the dual's metric.
            allowed += _SUMMED * tol * problem._lengths
            reach = jnp.max(jnp.linalg.norm(root, axis=2), axis=0)
            of_inputs += _SUMMED * tol * y.size**0.5 * reach

        rows = self.rows(path)
        nearest = jnp.clip(rows, *self.intervals(y))
        allowed += tau * jnp.minimum(
            self._row_sizes(rows, nearest, 0),
            self._row_sizes(rows, nearest, problem._at_rest(self.origin)),
        )
        imbalance = each(root, (w + problem._dual.matrices.adjoint(y)).reshape(horizon, -1))
        imbalance = jnp.abs(imbalance) + jnp.abs(path.inputs - path.asked)
        of_inputs += _SUMMED * tau * jnp.max(jnp.abs(path.inputs), axis=0)
        return kkt.Errors(rows - nearest, allowed), kkt.Errors(imbalance, of_inputs[None])


def as_function(data: tuple[Plan, Array, Array, Array, Array]) -> tuple[Array, Array]:
    """Return w and y as functions of their plan, given whether they are `ok` and it `refines`."""
    plan, w, y, ok, refines = data
    program, one = plan.displaced(w), jnp.ones((), w.dtype)
    matrices = jax.lax.stop_gradient(program.matrices)
    if isinstance(matrices, Explicit):
        matrices = DenseSolver(matrices.hessian(), matrices.A, by_roots=w.dtype == jnp.float32)
    coordinates = Coordinates(Metrics(one, one), matrices, jnp.linalg.norm(w))
    return differentiable(program, coordinates, (w, y), ok, refines)


class _Planning(ProgramFormulation):
    plan: Plan
    tol: Array | None
    length: Array  # a typical size of w

    def units(self, point: PrimalDual) -> tuple[Metrics, Array]:
        return Metrics(jnp.ones_like(self.length), jnp.ones_like(self.length)), self.length

    def certify(self, point: PrimalDual, rough: Array) -> tuple[kkt.Misses, Array]:
        plan, w, y = self.plan, point.x, point.y
        # Rough multipliers would hold inputs at the wrong bounds, and lead the path astray.
        rows, balance = plan.errors(plan.follow(w, jnp.where(rough, 0, y)), w, y, self.tol)
        is_broken = (plan.problem._lengths == 0) & (jnp.abs(rows.errors) > rows.allowed)
        return kkt.certify(rows, balance), jnp.any(is_broken)


class _PlanDual(DualFista[_Planning]):
    def ascend(self, task: _Planning, start: PrimalDual) -> tuple[PrimalDual, Array, Array]:
        dual, y = task.plan.problem._dual, start.y
        assert dual is not None
        aim = max(1e-12, 2 * epsilon(y)) * task.length if task.tol is None else task.tol
        ascent = ascend(dual, task.program.bounds, y, aim, task.max_iter)
        y = jnp.where(jnp.isfinite(peak(ascent.y)), ascent.y, 0)
        return PrimalDual(-dual.matrices.adjoint(y), y), ascent.iterations, ascent.residual <= aim


def search(
    setting: Setting, plan: Plan, y: Array, status: Array, tol: Array | None, max_iter: Array
) -> ProgramState:
    """Go on from the multipliers y, if the status is RUNNING."""
    program, lengths = plan.program(), plan.problem._lengths
    rows = jnp.where(lengths > 0, plan.rows(plan.free) * plan.units, 0).ravel()
    size = jnp.linalg.norm(jnp.abs(rows) + jnp.abs(program.bounds.slack(0 * rows, 0 * rows)))
    margin = jnp.full_like(size, _MARGIN * least_guarantee(size))
    planning = _Planning(max_iter, program, margin, jnp.bool_(tol is None), None, plan, tol, size)
    first = ProgramState(status, PrimalDual(program.q, y), jnp.int32(0))
    workspace = sum(leaf.size for leaf in jax.tree.leaves(plan))
    return planning.run(routes.for_program(_PlanDual()), setting, first, workspace)
