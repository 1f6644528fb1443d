"""The face that a solution lies on, found by Newton's method on the active set.

A point that passes the verdict can still have rough multipliers, and even the wrong active rows,
where rows are nearly parallel or the cost is nearly linear. Each step here solves the optimality
conditions on the active rows, and then releases or adds those that are clearly wrong.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfista._base.tolerances import derivative_aim, derivative_guarantee
from jaxfista._jax import tree
from jaxfista._jax.batching import highest, while_loop
from jaxfista._jax.node import Node, replace
from jaxfista._jax.scalars import one_kernel
from jaxfista._linear.compensated import GAIN, residual
from jaxfista._multipliers.matrices import Explicit
from jaxfista._multipliers.program import PrimalDual
from jaxfista._programs.conditions import NEARLY_LINEAR, Factors, factorise
from jaxfista._programs.program import Bounds, Program

_MOST_STEPS = 20
_PROBES = 3  # right-hand sides as large as the rounding, whose solutions show what that can move
_RECURSION = 2  # times that, for a row of a plan
# A state that rests on a bound has multipliers whose noise alternates in sign, and mostly cancels
# in a derivative. So in a plan it may be this share of the terms.
_PLAN_NOISE = 0.25
_TOUCH_ROUNDINGS = 2  # of its terms, by which a row may be off


class Face(Node):
    """A point and its multipliers. A row that is not active is free, or is soft and broken."""

    x: Array
    y: Array
    active: Array
    above: Array  # The upper bound is the one that holds a row, or that it breaks.

    @property
    def is_free(self) -> Array:
        """Which rows are neither held nor broken."""
        return ~self.active & (self.y == 0)

    def conditions(self, program: Program) -> Array:
        """Return stationarity, and the slack of the active rows."""
        slack = program.matrices.rows(self.x) - self.bound(program.bounds)
        y = self.multipliers(program.bounds)
        return jnp.concatenate([program.stationarity(self.x, y), jnp.where(self.active, slack, 0)])

    def bound(self, bounds: Bounds) -> Array:
        """Return the bound of each row."""
        return jnp.where(self.above, bounds.upper, bounds.lower)

    def multipliers(self, bounds: Bounds) -> Array:
        """Return y, where that of a broken row is a function of its ceiling."""
        if bounds.ceiling is None:
            return self.y
        return jnp.where(self.active | (self.y == 0), self.y, jnp.copysign(bounds.ceiling, self.y))

    def outward(self, v: Array) -> Array:
        """Return v with the sign that points out of each row's bounds."""
        return jnp.where(self.above, v, -v)


class Found(Node):
    """The state between two steps."""

    face: Face
    factors: Factors
    steps: Array
    settled: Array
    clear: Array  # Rounding leaves no doubt of the face, but at a kink.


class _Sizes(Node):
    x: Array
    y: Array
    balance: Array  # the rounding of stationarity
    touching: Array  # of a row
    rows: Array  # and of the slack that is computed of it
    nearly_linear: Array


@one_kernel
def _sizes(is_plan: Array, length: Array, slope: Array, pull: Array) -> _Sizes:
    """Return them from the largest entries of x, q and y. Even a zero x or y needs a size."""
    eps, terms = tree.epsilon(length), length + slope + pull
    touching, size = _TOUCH_ROUNDINGS * eps * length, jnp.where(is_plan, eps**0.5 * pull, 1)
    size, rows = jnp.maximum(length, size), jnp.where(is_plan, touching, GAIN * touching)
    return _Sizes(size, terms, eps * terms, touching, rows, slope > NEARLY_LINEAR)


def find_face(given: Program, point: PrimalDual, refines: Array) -> Found:
    """Return the face near a point, or unless it `refines`, the one that its multipliers name.

    The result is in the point's units, in which the matrices are about 1.
    """
    scaling = point.scaling
    program = given if scaling is None else given.scaled(scaling)
    x, y = (point.x, point.y) if scaling is None else scaling.enter(point.x, point.y)
    matrices, bounds = program.matrices, program.bounds
    length, slope, pull = tree.totals(peaks=tree.moduli([x, program.q, y]))
    if is_plan := scaling is None:  # Its rows sum over all of x, with the rounding of a recursion.
        length = _RECURSION * tree.norm(x, 1.0)
    sizes = _sizes(jnp.bool_(is_plan), length, slope, pull)
    probes = (tree.probe(jnp.stack((1 + _PROBES) * [v]), i) for i, v in enumerate((x, y)))
    noises = [a * noise for a, noise in zip((sizes.balance, sizes.rows), probes, strict=True)]
    leading = np.arange(1 + _PROBES)[:, None] == 0

    def slack(face: Face) -> Array:
        if scaling is None:
            return matrices.rows(face.x) - face.bound(bounds)
        # The multipliers of nearly parallel rows magnify an error here by their squared condition.
        assert isinstance(given.matrices, Explicit)
        A, bound = given.matrices.A, face.bound(given.bounds)
        return scaling.rows * residual(A, scaling.columns * face.x, bound)

    def step(last: Found) -> Found:
        face, rows = last.face, matrices.rows(last.face.x)
        nearer = bounds.upper - rows <= rows - bounds.lower
        face = replace(face, above=jnp.where(face.is_free, nearer, face.above))
        gap = slack(face)
        # As at a kink of a penalty, a row that touches its bound is held there.
        touches = (jnp.abs(gap) <= sizes.touching) & (last.steps == 0) & refines & (not is_plan)
        face = replace(face, active=face.active | touches)

        factors = factorise(matrices, face.active, x, sizes.nearly_linear)
        conditions = program.stationarity(face.x, face.y), jnp.where(face.active, gap, 0)
        targets = (jnp.where(leading, -a[None], b) for a, b in zip(conditions, noises, strict=True))
        dx, dy = jax.vmap(functools.partial(factors.nearly, matrices))(*targets)
        moves = jax.vmap(matrices.rows)(dx)
        in_rows, in_y = (jnp.max(jnp.abs(v[1:]), axis=0) for v in (moves, dy))
        moved = replace(face, x=face.x + dx[0], y=face.y + dy[0])
        new, wrong = _corrected(bounds, moved, gap + moves[0], sizes.rows + in_rows, in_y)

        guarantee, inequality = derivative_guarantee(x), bounds.lower != bounds.upper
        harmless = jnp.maximum(jnp.abs(moved.y), (_PLAN_NOISE if is_plan else guarantee) * sizes.y)
        doubtful = face.active & inequality & (in_y > harmless)
        changes, doubts, stride, blur = tree.totals(
            wrong.astype(x.dtype), doubtful, peaks=tree.moduli([dx[0], dx[1:]])
        )
        settled = (changes == 0) & (stride <= derivative_aim(x) * sizes.x + _TOUCH_ROUNDINGS * blur)
        clear = (doubts == 0) & (blur <= guarantee * sizes.x)
        rests = last.settled | ~refines  # Other members of a batch may need more steps.
        if is_plan:
            # A first step that is all rounding would only add noise to the solver's multipliers.
            rests |= (last.steps == 0) & (changes == 0) & (stride <= blur)
        clear = jnp.where(last.settled, last.clear, clear | rests)
        return Found(tree.select(rests, face, new), factors, last.steps + 1, settled | rests, clear)

    face, no = Face(x, y, bounds.active(y), y >= 0), jnp.bool_(False)
    shapes = jax.eval_shape(factorise, matrices, face.active, x, refines)
    first = Found(face, jax.tree.map(jnp.zeros_like, shapes), jnp.int32(0), no, no)
    return while_loop(lambda last: highest(~last.settled & (last.steps < _MOST_STEPS)), step, first)


def _corrected(
    bounds: Bounds, face: Face, slack: Array, in_rows: Array, in_y: Array
) -> tuple[Face, Array]:
    """Return the face with the rows changed that are wrong beyond these errors, and those rows."""
    y, excess = face.y, face.outward(slack)
    face = replace(face, above=jnp.where(bounds.lower == bounds.upper, y >= 0, face.above))
    released = face.active & (face.outward(y) < -in_y)
    wrong = released | (face.is_free & (excess > in_rows))
    if bounds.ceiling is not None:
        mended = ~face.active & ~face.is_free & (excess < -in_rows) & jnp.isfinite(excess)
        wrong |= mended | (face.active & (jnp.abs(y) > bounds.ceiling + in_y))
    y = jnp.where(released, 0, jnp.where(wrong, bounds.capped(y), y))
    return replace(face, y=y, active=face.active ^ wrong), wrong
