"""Evidence that a composed problem has no solution: no feasible point, or no minimiser."""

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxfista._base.tolerances import faintest_curvature
from jaxfista._composed.metrics import Curvature
from jaxfista._composed.program import ComposedProgram
from jaxfista._composed.verdict import FLOOR_ROUNDINGS, GROWS
from jaxfista._jax import tree, vector
from jaxfista._jax.node import replace
from jaxfista._jax.tree import Tree
from jaxfista._multipliers.infeasibility import proves_infeasible
from jaxfista._multipliers.lagrangian import scaled
from jaxfista._multipliers.program import Metrics
from jaxfista._optimality.first_order import Evidence
from jaxfista._optimality.unbounded import NEGLIGIBLE, Ray, falls_steadily, runs_off
from jaxfista._problem.problem import ProxProblem
from jaxfista.prox._base import Penalty
from jaxfista.prox._block import Block
from jaxfista.prox._oracle import Prox
from jaxfista.smooth._oracle import Point


def can_be_infeasible(problem: ProxProblem) -> bool:
    """Say whether any block may be a constraint."""
    return not all(block.penalty.traits.unconstrained for block in problem.blocks)


def is_infeasible(
    problem: ProxProblem, curvature: Curvature, x: Array, dp: list[Tree], slack: Array, rests: Array
) -> Array:
    """Try a change of the multipliers as a certificate. It must reach further unless x `rests`."""
    program, metrics = ComposedProgram.of(problem), curvature.of_rows
    size, dy = tree.norm(x, metrics.R), program.completed(dp, vector.zeros_like(x))
    limits = slack + jnp.where(rests, 0, size), FLOOR_ROUNDINGS * tree.epsilon(x) * size
    return proves_infeasible(program, program.metrics(metrics), x, dy, *limits)


class _Whole(Penalty):
    """The sum of all the penalties, infinite where x is clearly outside a block's set.

    A row stays as it is at `start` if it changes by less than the share `blur` of the way there.
    """

    problem: ProxProblem
    metrics: Metrics
    start: Array
    blur: Array

    def _prox(self, v: Tree, steps: Tree) -> Tree:
        return self.problem.penalty.project(v)

    def value(self, x: Array) -> Array:
        problem, R, W = self.problem, self.metrics.R, self.metrics.W
        least = self.blur * tree.peak(scaled(R, x - self.start, 0.5))

        def image(block: Block, weights: Tree) -> Tree:
            def moved(row: Array, change: Array, weight: Array) -> Array:
                return row + jnp.where(abs(change) * jnp.sqrt(weight) < least, 0, change)

            change = block.linear(x - self.start)
            return jax.tree.map(moved, block.image(self.start), change, weights)

        pairs = [(own.penalty, image(own, w)) for own, w in zip(problem.blocks, W, strict=True)]
        outside = [optax.tree.sub(rows, term.project(rows)) for term, rows in pairs]
        inside = tree.norm(outside, W) <= tree.epsilon(x) ** 0.5 * tree.norm(x, R)
        value = sum((term.value(rows) for term, rows in pairs), problem.penalty.value(x))
        return jnp.where(inside, value, jnp.inf)


def proves_unbounded(
    problem: ProxProblem, metrics: Metrics, evidence: Evidence, previous: Point, residual: Array
) -> Array:
    """Say whether f keeps falling along the way from `previous`, and no set stops it."""
    if problem.smooth.traits.has_minimum:
        return jnp.bool_(False)
    x, no, eps = evidence.point.x, jnp.bool_(False), tree.epsilon(residual)
    step, is_flat = x - previous.x, _is_flat(problem, metrics.R, evidence, previous)
    growing = vector.where(is_flat | (abs(x) > GROWS * abs(previous.x)), step, 0)
    ray = Ray.outward(problem, evidence).or_else(Ray(growing, is_flat, no))
    blur = jnp.where(is_flat, eps**NEGLIGIBLE, jnp.full_like(residual, FLOOR_ROUNDINGS * eps))
    penalty = Prox(_Whole(problem, metrics, x, blur))
    whole = replace(problem, penalty=penalty, metric=metrics.R, blocks=())
    falls = falls_steadily(whole, evidence, previous.x, residual, jnp.ones_like(residual))
    return (falls | runs_off(whole, evidence, ray)) & jnp.isfinite(penalty.value(x))


def _is_flat(problem: ProxProblem, R: Array, evidence: Evidence, previous: Point) -> Array:
    """Say whether the slope and the curvature of h have both faded along the last step."""
    if problem.smooth.traits.quadratic:
        return jnp.bool_(False)
    x, step = evidence.point.x, evidence.point.x - previous.x
    curved, slope, square, size = tree.totals(
        problem.smooth.divergence(previous, evidence.point),
        tree.products(evidence.gradient, step),
        tree.squares(step, R),
        tree.squares(x, R),
    )
    faintest = faintest_curvature(x)
    return (curved < faintest * square) & (abs(slope) < faintest * jnp.sqrt(square * size))
