"""The search for one plan, as a program in the whitened inputs w, and the verdict on it."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxfista._jax.node import Node, replace
from jaxfista._jax.slices import where_needed
from jaxfista._jax.tree import epsilon, select
from jaxfista._programs.dual import ascend
from jaxfista._programs.newton import TOGETHER, converge
from jaxfista._programs.program import Program, Progress, peak
from jaxfista._status import RUNNING, Status, first_of
from jaxfista._verdict.optimality import least_guarantee
from jaxfista.mpc._plant import Trajectory
from jaxfista.mpc._problem import Problem
from jaxfista.mpc._riccati import each


class Plan(Node):
    """A problem, a state, and what the regulator would do from there with no bounds."""

    problem: Problem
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

    def misses(
        self, path: Trajectory, w: Array, y: Array, tol: Array | None
    ) -> tuple[Array, Array]:
        """Return each row's slack and each input's imbalance, over what is allowed on its scale."""
        problem, tau = self.problem, least_guarantee(w)
        root, horizon = problem._plant.regulator.root, len(self.offsets)
        assert problem._dual is not None
        of_inputs, of_states = problem._plant.rounding(*self.sizes(path))
        of_rows = (jnp.tile(a, (horizon, 1)) for a in (of_states, of_inputs, of_states))
        allowed = jax.tree.map(jnp.abs, problem._rows).of(*of_rows)
        of_inputs *= 1 + tau / (512 * epsilon(w))
        if tol is not None:  # The user's ε bounds the errors in the dual's metric.
            allowed += 4 * tol * problem._lengths
            of_inputs += 4 * tol * y.size**0.5 * jnp.max(jnp.linalg.norm(root, axis=2), axis=0)

        rows = self.rows(path)
        nearest = jnp.clip(rows, *self.intervals(y))
        allowed += tau * jnp.maximum(jnp.abs(nearest), jnp.max(jnp.abs(rows), axis=0)[None] / 16)
        imbalance = each(root, (w + problem._dual.matrices.adjoint(y)).reshape(horizon, -1))
        imbalance = jnp.abs(imbalance) + jnp.abs(path.inputs - path.asked)
        of_inputs += 4 * tau * jnp.max(jnp.abs(path.inputs), axis=0)
        return _share(rows - nearest, allowed), _share(imbalance, of_inputs[None])


def _share(error: Array, allowed: Array) -> Array:
    return jnp.where(error == 0, 0, jnp.abs(error) / allowed)


def search(
    plan: Plan, y: Array, status: Array, tol: Array | None, max_iter: Array
) -> tuple[Progress, Trajectory]:
    """Go on from the multipliers y, if the status is RUNNING."""
    program, dual, lengths = plan.program(), plan.problem._dual, plan.problem._lengths
    assert dual is not None
    rows = jnp.where(lengths > 0, plan.rows(plan.free) * plan.units, 0).ravel()
    size = jnp.linalg.norm(jnp.abs(rows) + jnp.abs(program.bounds.slack(0 * rows, 0 * rows)))
    aim = max(1e-12, 2 * epsilon(y)) * size if tol is None else tol
    ascent = ascend(dual, program.bounds, y, aim, jnp.where(status == RUNNING, max_iter, 0))
    y = jnp.where(jnp.isfinite(peak(ascent.y)), ascent.y, 0)
    w, settled = -dual.matrices.adjoint(y), ascent.residual <= aim

    path = plan.follow(w, jnp.where(settled, y, 0))
    of_rows, of_inputs = plan.misses(path, w, y, tol)
    endings = {
        Status.CONVERGED: settled & (jnp.maximum(peak(of_rows), peak(of_inputs)) <= 1),
        Status.INFEASIBLE: jnp.any((lengths == 0) & (of_rows > 1)),
        Status.MAX_ITER: ascent.iterations >= max_iter,
    }
    status = jnp.where(status == RUNNING, first_of(endings, RUNNING), status)
    return where_needed(
        status == RUNNING,
        _by_newton,
        (plan, size, tol, max_iter),
        (Progress(w, y, status, ascent.iterations), path),
        few=TOGETHER,
        numbers=sum(leaf.size for leaf in jax.tree.leaves(plan)),
    )


def _by_newton(data: Any, state: tuple[Progress, Trajectory]) -> tuple[Progress, Trajectory]:
    plan, size, tol, max_iter = data

    def judge(w: Array, y: Array) -> tuple[Array, Array]:
        of_rows, of_inputs = plan.misses(plan.follow(w, y), w, y, tol)
        return peak(of_rows), peak(of_inputs)

    last = converge(plan.program(), judge, state[0], size, least_guarantee(size) / 1000, max_iter)
    solved = last.status == Status.CONVERGED.value
    return last, plan.follow(last.x, select(solved, last.y, jnp.zeros_like(last.y)))
