"""The verdict: whether x solves the problem. It trusts neither the route nor the last metric.

It takes one prox step from x in the curvature that h has there, and compares the gradient mapping
with the size of x. Nothing in it depends on units, on a constant in f, or on the start.
"""

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxfista._jax import tree
from jaxfista._jax.node import Node
from jaxfista._jax.tree import Tree
from jaxfista._problem import Problem
from jaxfista._verdict.resolution import resolution
from jaxfista.smooth._base import Point

# H ≤ n·diag(H) for any convex h, so a metric beyond this many times that is needlessly large.
_LARGEST_METRIC = 256


class Evidence(Node):
    """The user's smooth term, evaluated at x."""

    point: Point
    gradient: Tree
    diagonal: Tree  # of the Hessian
    at_origin: Tree  # ∇h(0), a yardstick that no start can stretch; only for the default test


class Verdict(Node):
    """The verdict, and advice to a solver that can go on."""

    holds: Array
    shortfall: Array  # how many times too large the residual is, for the accuracy aimed at


def guarantee(like: Tree) -> float:
    """Return τ, the relative residual that the default test promises."""
    return 1e-9 if tree.epsilon(like) < 1e-10 else 1e-4


def least_guarantee(like: Tree) -> float:
    """Return what it promises of the entries, rows and constraints that are hardest to resolve."""
    return 1e-6 if tree.epsilon(like) < 1e-10 else 1e-3


def judge(problem: Problem, evidence: Evidence, tol: Array | None, metric: Tree) -> Verdict:
    """Say whether x is a minimiser. A number `tol` is the paper's ε, in `metric` if fair."""
    x, gradient = evidence.point.x, evidence.gradient
    extent = tree.norm(x, evidence.diagonal)

    def stiffness(d: Array, g: Array, a: Array) -> Array:
        # Where h is nearly flat, a step longer than x would understate the gradient mapping.
        return d + jnp.where(
            (a == 0) | (g == 0),
            0,
            jnp.fmin(jnp.abs(g / extent.astype(g.dtype)) ** 2, jnp.abs(g) / jnp.abs(a)),
        )

    own = jax.tree.map(stiffness, evidence.diagonal, gradient, x)
    if tol is None:
        return _default(problem, evidence, own)
    most = _LARGEST_METRIC * optax.tree.size(x)
    fair = jax.tree.map(lambda r, d: jnp.where(d > 0, jnp.minimum(r, most * d), r), metric, own)
    mapping, hidden, _ = _gradient_mapping(problem, x, gradient, problem.penalty._pooled(fair))
    # A step from x is measured, where the solver measured the step to it.
    error = jnp.maximum(tree.dual_norm(mapping, fair) / 2, tree.dual_norm(hidden, fair))
    return Verdict(error <= tol, jnp.where(error == 0, 0, error / tol))


def _default(problem: Problem, evidence: Evidence, own: Tree) -> Verdict:
    x, gradient, eps = evidence.point.x, evidence.gradient, tree.epsilon(own)
    pooled = problem.penalty._pooled(own)
    own = jax.tree.map(lambda d, r: jnp.where(d > 0, d, r), own, pooled)
    mapping, hidden, step = _gradient_mapping(problem, x, gradient, pooled)
    error = jax.tree.map(lambda a, b: jnp.maximum(jnp.abs(a), b), mapping, hidden)
    balanced = jax.tree.map(lambda g, a: jnp.where(a == 0, 0, g), gradient, x)

    def norms(metric: Tree) -> list[Array]:
        inverse = jax.tree.map(lambda r: jnp.where(r > 0, 1 / r, 0), metric)
        duals = (tree.squares(v, inverse) for v in (error, balanced, gradient, evidence.at_origin))
        return [jnp.sqrt(total) for total in tree.totals(tree.squares(x, metric), *duals)]

    def ratio(error: Array, allowed: Array, slope: Array) -> Array:
        # A gradient that is zero by cancellation keeps the rounding of those that are not.
        return jnp.where(error == 0, 0, error / (allowed + 64 * eps * slope))

    # First in the metric that the penalty allows.
    tau = guarantee(x)
    size, residual, support, slope, origin = norms(pooled)
    overall = ratio(residual, tau * (jnp.fmin(size, origin + slope) + support), slope)
    # Then each entry by its own curvature, beside the part of x that the data determines least.
    size, residual, support, slope, _ = norms(own)
    yardstick = resolution(problem.smooth, evidence.point, own, size) + support
    finest = ratio(residual, least_guarantee(x) * yardstick, slope)

    # An entry with neither curvature nor gradient takes an endless step, and must not move.
    idle = jax.tree.map(lambda r, d: jnp.where(r > 0, 0, d), pooled, step)
    rests = tree.largest_modulus(idle) <= tau * tree.largest_modulus(x)
    if not problem.smooth._is_quadratic:
        rests &= clear_of_poles(evidence, step, error, tau)
    shortfall = jnp.maximum(overall, ratio(residual, tau * yardstick, slope))
    return Verdict(rests & (overall <= 1) & (finest <= 1), jnp.where(rests, shortfall, jnp.inf))


def clear_of_poles(evidence: Evidence, step: Tree, error: Tree, tau: float) -> Array:
    """Beside a pole, as of x·log x, curvature is so large that any gradient looks small."""
    x = evidence.point.x
    raw = tree.largest_modulus(jax.tree.map(tree.times, evidence.diagonal, x))

    def stays(a: Array, d: Array, at_origin: Array, error: Array) -> Array:
        escapes = ~jnp.isfinite(at_origin) & (jnp.abs(a + d) > 1.5 * jnp.abs(a)) & (a != 0)
        return ~escapes | (jnp.abs(error) <= tau * raw)

    return tree.every(stays, x, step, evidence.at_origin, error)


def _gradient_mapping(problem: Problem, x: Tree, gradient: Tree, metric: Tree) -> tuple[Tree, ...]:
    """Return g(x), how much of it the rounding of x could hide, and the step x⁺ − x."""
    info = jnp.finfo(tree.real_dtype(x))
    steps = jax.tree.map(lambda r: jnp.where(r > 0, 1 / r, float(info.max) ** 0.4), metric)
    step = optax.tree.sub(problem.forward_backward(x, gradient, steps)[0], x)
    hidden = jax.tree.map(lambda r, a: float(info.eps) / 2 * r * jnp.abs(a), metric, x)
    return jax.tree.map(tree.times, metric, step), hidden, step


def solved_at_origin(problem: Problem, at_origin: Tree, metric: Tree) -> Array:
    """Say whether x = 0 is exactly a minimiser. Iterates that near it have no size to judge by."""
    origin, steps = optax.tree.zeros_like(at_origin), jax.tree.map(jnp.reciprocal, metric)
    x, _ = problem.forward_backward(origin, at_origin, steps)
    return tree.every(lambda a, g: (a == 0) & jnp.isfinite(g), x, at_origin)
