"""The metrics that make a composed problem about 1, measured by products with D."""

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxfista._composed.saddle import adjoint, images
from jaxfista._jax import tree, vector
from jaxfista._jax.batching import repeat
from jaxfista._jax.node import Node
from jaxfista._jax.sharding import varying_like
from jaxfista._jax.tree import Tree, inverse, weighted
from jaxfista._linear.power import largest_eigenvalue
from jaxfista._methods.scaling import choose_metric
from jaxfista._multipliers.lagrangian import scaled
from jaxfista._multipliers.program import Metrics
from jaxfista._problem.problem import ProxProblem
from jaxfista.smooth._curvature import diagonal
from jaxfista.smooth._oracle import Point

_PROBES, _POWER_STEPS = 8, 12
_RESOLUTION = 8  # Rows within this factor of the longest are too noisy to tell apart.
_SWEEPS = 3  # over the columns and then the rows, each of which undoes the other's units


class Curvature(Node):
    """What is measured at a point."""

    diagonal: Array  # of the Hessian
    metrics: Metrics  # W^½·D·R^−½ has even rows and a norm of at most 1. W is NaN if D is.
    of_rows: Metrics  # such a pair that owes nothing to h, which may have a pole
    concave: Array


def measure(problem: ProxProblem, point: Point) -> Curvature:
    """R is the curvature of h, plus that which a loss with kinks has at the scale of its data."""
    smooth, x = problem.smooth, point.x
    (entries, concave), gradient = diagonal(smooth, point), smooth.gradient(point)
    concave &= jnp.isfinite(smooth.value(point))  # Outside its domain, h may be anything.
    own = choose_metric(problem, point, gradient, entries)
    has_offsets = any(a.offset is not None for block in problem.blocks for a in block.maps)
    if smooth.traits.quadratic and smooth.traits.has_minimum and not has_offsets:
        metrics = _normalised(problem, Metrics(own, _row_weights(problem, own, x)), x)
        return Curvature(entries, metrics, metrics, concave)

    is_curved = tree.largest(entries) > 0

    def sweep(_: Array, last: tuple[Metrics, Array]) -> tuple[Metrics, Array]:
        columns = _column_weights(problem, last[0].W, x)
        level = _level(problem, point, Metrics(columns, last[0].W), own, is_curved)
        R = vector.where(is_curved, own, 0) + level * columns
        return Metrics(R, _row_weights(problem, R, x)), columns

    shapes = jax.eval_shape(_row_weights, problem, own, x)
    first = Metrics(own, jax.tree.map(jnp.ones_like, shapes)), own
    metrics, columns = repeat(_SWEEPS, sweep, varying_like(first, lambda: (problem, x)))
    return Curvature(
        entries, _normalised(problem, metrics, x), Metrics(columns, metrics.W), concave
    )


def _level(
    problem: ProxProblem, point: Point, of_rows: Metrics, own: Array, is_curved: Array
) -> Array:
    """Return the curvature of the penalties as a multiple of DᴴWD: a slope over a length."""
    x, gradient, C, W = point.x, problem.smooth.gradient(point), of_rows.R, of_rows.W
    zeros, offsets = vector.zeros_like(x), images(problem, vector.zeros_like(x))
    loss, data, rows, size, step, slope = tree.totals(
        [block.penalty.value(c) for block, c in zip(problem.blocks, offsets, strict=True)],
        tree.squares(offsets, W),
        tree.squares(optax.tree.sub(images(problem, x), offsets), W),
        tree.squares(x, C),
        tree.squares(weighted(1 / own, gradient), C),
        tree.squares(gradient, 1 / C),
    )
    level = _ratio(loss, data + rows + jnp.where(is_curved, step, 0))

    # With no curvature at all, the slopes of h and of the other penalties tell the units too.
    length = jnp.where(data + size > 0, jnp.sqrt(data + size), 1)
    x = vector.where(size > 0, x, vector.times(length, scaled(C, tree.probe(x, 0), -0.5)))
    rise = problem.penalty.value(x) - problem.penalty.value(zeros) - loss
    rise += sum(block.value(x) for block in problem.blocks)
    flat = level + (jnp.sqrt(slope) + _ratio(rise, tree.norm(x, C))) / length
    return jnp.where(is_curved, level, jnp.where(flat > 0, flat, 1))


def _ratio(value: Array, size: Array) -> Array:
    return tree.finite_part(jnp.abs(value) / size)


def _row_weights(problem: ProxProblem, R: Array, like: Array) -> list[Tree]:
    def probed(k: Array) -> list[Tree]:
        return [block.linear(scaled(R, tree.probe(like, k), -0.5)) for block in problem.blocks]

    pairs = zip(problem.blocks, _squares(probed, (problem, R)), strict=True)
    return inverse([block.penalty.pooled(_levelled(own)) for block, own in pairs])


def _column_weights(problem: ProxProblem, W: list[Tree], like: Array) -> Array:
    def probed(k: Array) -> Array:
        return adjoint(problem, scaled(W, tree.probe(images(problem, like), k), 0.5), like)

    return problem.penalty.pooled(_levelled(_squares(probed, (problem, W))))


def _squares(probed: Tree, causes: Tree) -> Tree:
    """Return the mean square of each entry, for probes whose own entries have a variance of ⅓."""

    def add(k: Array, squares: Tree) -> Tree:
        return tree.along(squares, 3 / _PROBES, tree.products(z := probed(k), z))

    blank = optax.tree.real(jax.tree.map(jnp.zeros_like, jax.eval_shape(probed, 0)))
    return repeat(_PROBES, add, varying_like(blank, lambda: causes))


def _normalised(problem: ProxProblem, metrics: Metrics, like: Array) -> Metrics:
    def normal(v: Tree) -> Tree:
        rows = [block.linear(scaled(metrics.R, v, -0.5)) for block in problem.blocks]
        return scaled(metrics.R, adjoint(problem, weighted(metrics.W, rows), like), -0.5)

    norm = largest_eigenvalue(normal, tree.probe(like, _PROBES), _POWER_STEPS)
    return Metrics(metrics.R, optax.tree.scale(1 / jnp.where(norm == 0, 1, 1.05 * norm), metrics.W))


def _levelled(squares: Tree) -> Tree:
    top = tree.largest(squares)
    top = jnp.where(top == 0, 1, top)
    return jax.tree.map(
        lambda s: jnp.where(s == 0, top, jnp.minimum(_RESOLUTION * s, top)), squares
    )
