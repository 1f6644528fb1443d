"""The rounds of a QP or a plan, each of which brings its own verdict and its own dual."""

from collections.abc import Sequence
from typing import Any, Self, TypeAlias

import jax.numpy as jnp
from jax import Array

from jaxfista._base.status import RUNNING, Status, first_of
from jaxfista._base.tolerances import NEWTON_AIM
from jaxfista._driver.drive import Formulation, drive
from jaxfista._driver.supervisor import Headway, History
from jaxfista._jax import tree
from jaxfista._jax.node import Node, replace, static
from jaxfista._jax.scalars import one_kernel
from jaxfista._jax.sharding import varying_like
from jaxfista._jax.slices import where_needed
from jaxfista._methods.base import Attempt, Method, Setting, Tally
from jaxfista._multipliers.infeasibility import proves_infeasible
from jaxfista._multipliers.kkt import LEAST_LENGTH, Misses
from jaxfista._multipliers.lagrangian import Coordinates
from jaxfista._multipliers.matrices import Matrices
from jaxfista._multipliers.method import Demand, MultiplierNewton, MultiplierNotes
from jaxfista._multipliers.program import Metrics, PrimalDual
from jaxfista._optimality.report import Report
from jaxfista._programs.program import Program, ProgramState
from jaxfista._programs.ray import is_ray

_Methods: TypeAlias = Sequence[Method[Any, Any, PrimalDual, MultiplierNotes]]
_X_ROUNDINGS = 100  # of x, by which a row of it may be off


class ProgramReview(Node):
    """What the coming round is told of the last."""

    miss: Array
    rows_lag: Array
    x: Array
    y: Array


class _Proofs(Node):
    infeasible: Array
    runs_away: Array  # The last round went along a ray.
    feasible: Array


class ProgramFormulation(Formulation[ProgramReview, Any, PrimalDual, MultiplierNotes]):
    """A program with its verdict. With its last review, it is also the task of each round."""

    program: Program
    margin: Array  # the violation that a certificate may ignore, relative to a typical x
    judged: Array  # Whether the tolerance is tight enough to call for a Newton step.
    last: ProgramReview | None
    proves: bool = static(default=False, kw_only=True)  # Whether to look for certificates.

    def certify(self, point: PrimalDual, rough: Array) -> tuple[Misses, Array]:
        """Judge a point, whose multipliers may be too `rough` to say which rows are active.

        Say also whether a row is broken that x cannot change.
        """
        raise NotImplementedError

    def units(self, point: PrimalDual) -> tuple[Metrics, Array]:
        """Return the metrics in which the program is about 1, and a typical size of x in them."""
        raise NotImplementedError

    def solver(self, point: PrimalDual) -> Matrices:
        """Return the matrices in those."""
        return self.program.matrices

    def review(
        self, last: ProgramReview, attempt: Attempt[PrimalDual, MultiplierNotes], history: History
    ) -> tuple[ProgramReview, Report, Headway]:
        point, notes, no = attempt.point, attempt.notes, jnp.bool_(False)
        misses, is_broken = self.certify(point, ~(notes.aim > 0))
        proofs = self._proofs(last, point) if self.proves else _Proofs(no, no, no)
        proofs = replace(proofs, infeasible=proofs.infeasible | is_broken)
        miss, lag, report, headway = _summed_up(misses, proofs, notes, attempt.tally.iterations)
        return ProgramReview(miss, lag, point.x, point.y), report, headway

    def _proofs(self, last: ProgramReview, point: PrimalDual) -> _Proofs:
        program, (metrics, length), x = self.program, self.units(point), point.x
        vectors = [jnp.sqrt(metrics.R) * x, jnp.sqrt(metrics.W) * program.violation(x)]
        extent, violation = tree.totals(peaks=tree.moduli(vectors))
        ignored = self.margin * length + _X_ROUNDINGS * tree.epsilon(x) * extent
        return _Proofs(
            proves_infeasible(program, metrics, x, point.y - last.y, length, ignored),
            jnp.bool_(False) if program.matrices.whitened else is_ray(program, metrics, x - last.x),
            violation <= ignored,
        )

    def task(self, review: ProgramReview, history: History) -> Self:
        return replace(self, last=review)

    @property
    def demand(self) -> Demand:
        """The goal of the method of multipliers."""
        assert self.last is not None
        aim = jnp.full_like(self.margin, NEWTON_AIM)
        return Demand(self.last.miss, self.last.rows_lag, aim, self.max_iter)

    def enter(self, point: PrimalDual) -> PrimalDual:
        """Return its first centre."""
        return point

    def coordinates(self, centre: PrimalDual) -> Coordinates:
        """Return those of its rounds."""
        metrics, length = self.units(centre)
        return Coordinates(
            metrics, self.solver(centre), tree.epsilon(length) ** LEAST_LENGTH * length
        )

    def leave(self, centre: PrimalDual) -> PrimalDual:
        """Return its point."""
        return centre

    def run(
        self, methods: _Methods, setting: Setting, first: ProgramState, workspace: int
    ) -> ProgramState:
        """Drive the route and any fallback, for which each member needs `workspace` numbers."""

        def driven(data: tuple[ProgramFormulation, _Methods], last: ProgramState) -> ProgramState:
            (formulation, own), no = data, jnp.bool_(False)
            used = own if setting.compiles_fallback else own[:1]
            formulation = replace(formulation, proves=isinstance(used[-1], MultiplierNewton))
            notes = MultiplierNotes(jnp.zeros_like(formulation.margin), no, formulation.judged, no)
            tally = Tally(last.iterations, jnp.int32(0), None)
            start = varying_like(Attempt(last.point, tally, notes), lambda: formulation)
            blank = ProgramReview(notes.aim + jnp.inf, no, start.point.x, start.point.y)
            end = drive(formulation, own, setting, last.status, blank, start)
            done = jnp.where(last.status == RUNNING, end.attempt.tally.iterations, last.iterations)
            return ProgramState(end.status, end.attempt.point, done)

        if setting.batch == 1:
            return driven((self, methods), first)
        # The fallback never hands back, so each member that needs it goes to the end by itself.
        last = driven((self, methods[:1]), first)
        return where_needed(
            last.status == RUNNING, driven, (self, methods[1:]), last, numbers=workspace, few=1
        )


@one_kernel
def _summed_up(
    misses: Misses, proofs: _Proofs, notes: MultiplierNotes, done: Array
) -> tuple[Array, Array, Report, Headway]:
    miss = notes.miss(misses.worst)
    failures = {
        Status.INFEASIBLE: proofs.infeasible & ~(misses.of_rows <= 1),
        Status.UNBOUNDED: proofs.runs_away & proofs.feasible & ~(misses.worst <= 1),
    }
    # Along a ray, a small σ would let rounding in x hide the rows.
    rows_lag = (misses.of_rows > misses.of_balance) | proofs.runs_away
    report = Report(miss, miss, first_of(failures, RUNNING))
    return misses.worst, rows_lag, report, Headway(notes.halt(miss), done, misses.worst)
