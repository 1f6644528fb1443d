"""The rounds of a QP or a plan, each of which brings its own verdict and its own dual."""

from collections.abc import Sequence
from typing import Any, Self, TypeAlias

import jax.numpy as jnp
from jax import Array

from jaxfista._base.status import RUNNING
from jaxfista._base.tolerances import NEWTON_AIM
from jaxfista._driver.drive import Formulation, drive
from jaxfista._driver.supervisor import Headway, History
from jaxfista._jax.node import Node, replace
from jaxfista._jax.sharding import varying_like
from jaxfista._jax.slices import where_needed
from jaxfista._methods.base import Attempt, Method, Setting, Tally
from jaxfista._methods.multipliers import MultiplierNotes
from jaxfista._optimality.report import Report
from jaxfista._programs.lagrangian import ProgramLagrangian
from jaxfista._programs.matrices import Scaling
from jaxfista._programs.program import PrimalDual, Program, ProgramState

_Methods: TypeAlias = Sequence[Method[Any, Any, PrimalDual, MultiplierNotes]]


class ProgramMisses(Node):
    """A verdict: each residual over what it is allowed, and any status that the point proves."""

    of_rows: Array
    of_balance: Array
    failure: Array


class ProgramReview(Node):
    """What the coming round is told of the last."""

    miss: Array
    rows_lag: Array  # The rows miss by more than stationarity does.


class ProgramFormulation(Formulation[ProgramReview, Any, PrimalDual, MultiplierNotes]):
    """A program with its verdict. With its last review, it is also the task of each round."""

    program: Program
    length: Array  # a typical size of x, in the units of the Newton method
    margin: Array  # the violation that a certificate may ignore, relative to that
    last: ProgramReview | None

    def certify(self, point: PrimalDual, rough: Array) -> ProgramMisses:
        """Judge a point, whose multipliers may be too `rough` to say which rows are active."""
        raise NotImplementedError

    @staticmethod
    def scaling(program: Program) -> Scaling | None:
        """Return the units for the Newton method, or None if the program needs none."""
        return None

    def review(
        self, last: ProgramReview, attempt: Attempt[PrimalDual, MultiplierNotes], history: History
    ) -> tuple[ProgramReview, Report, Headway]:
        notes = attempt.notes
        misses = self.certify(attempt.point, ~(notes.aim > 0))
        miss = jnp.maximum(misses.of_rows, misses.of_balance)
        failure = jnp.where(misses.failure == RUNNING, notes.failure, misses.failure)
        report = Report(miss, miss, jnp.where(miss <= 1, RUNNING, failure))
        headway = Headway(notes.halt(miss), attempt.tally.iterations, miss)
        return ProgramReview(miss, misses.of_rows > misses.of_balance), report, headway

    def task(self, review: ProgramReview, history: History) -> Self:
        return replace(self, last=review)

    def lagrangian(self, *forms: bool) -> ProgramLagrangian:
        """Return the task for the multiplier Newton method."""
        assert self.last is not None
        aims = self.last.miss, jnp.full_like(self.length, NEWTON_AIM), self.max_iter
        return ProgramLagrangian(
            *aims, self.program, self.scaling, self.length, self.margin, self.last.rows_lag
        )

    def run(
        self, methods: _Methods, setting: Setting, first: ProgramState, workspace: int
    ) -> ProgramState:
        """Drive the route and any fallback, for which each member needs `workspace` numbers."""

        def driven(data: tuple[ProgramFormulation, _Methods], last: ProgramState) -> ProgramState:
            (formulation, own), unknown = data, jnp.full_like(data[0].length, jnp.inf)
            notes = MultiplierNotes(jnp.zeros_like(unknown), last.status)
            tally = Tally(last.iterations, jnp.int32(0), None)
            start = varying_like(Attempt(last.point, tally, notes), lambda: formulation)
            blank = ProgramReview(unknown, jnp.bool_(False))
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
