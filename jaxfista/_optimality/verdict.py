"""Whether x is near a minimiser: the first-order test, and then the length of a Newton step."""

import jax.numpy as jnp
from jax import Array

from jaxfista._base.tolerances import guarantee, longest_newton_step
from jaxfista._jax import tree
from jaxfista._jax.batching import highest, only_where, when, while_loop
from jaxfista._jax.node import Node, replace, static
from jaxfista._optimality import newton
from jaxfista._optimality.first_order import Evidence, first_order
from jaxfista._optimality.unbounded import Ray, may_run_off, runs_off
from jaxfista._problem.problem import ProxProblem
from jaxfista.smooth._curvature import hessian_product
from jaxfista.smooth._rows import regression

# Up to so many non-zeros, conjugate gradients may take the products that they need: a few, and
# some for each entry, since rounding makes that more than one. All steps together get the last.
LARGEST_CERTIFIED, _FEW, _PER_ENTRY, _MOST_PRODUCTS = 1024, 32, 8, 2**14
_DETOUR = 2.5  # times the longest step that passes: the way that x may be from where they end


class Effort(Node):
    """What the verdict may spend."""

    products: Array  # beyond a few, on a large x
    wanted: Array  # Newton steps, if the first-order test passes
    rescues: Array  # the same, if it fails
    moves: bool = static()  # Whether a better point may take the place of x.


class Verdict(Node):
    """A point, which is the better one if any was found, and how it fared."""

    evidence: Evidence
    miss: Array  # At most 1 passes.
    moved: Array
    gains: Array  # It moved clearly, and more work could gain more.
    products: Array
    concave: Array
    unbounded: Array


class _State(Node):
    newton: newton.Newton
    miss: Array  # of the first-order test
    is_large: Array
    unbounded: Array


def certify(
    problem: ProxProblem,
    evidence: Evidence,
    scale: Array,
    effort: Effort,
    curvature: newton.Curvature | None = None,
) -> Verdict:
    """Apply the default test. `curvature` may be a faster way to multiply by the Hessian."""
    x, smooth = evidence.point.x, problem.smooth
    curvature = curvature or (lambda point, _: hessian_product(smooth, point))
    tau = longest_newton_step(x)

    def examine(last: _State) -> _State:
        first, old = first_order(problem, last.newton.evidence, scale), last.newton.progress
        is_large, passes = first.count > LARGEST_CERTIFIED, first.miss <= 1
        budget = effort.products + jnp.where(is_large | ~effort.wanted, _FEW, _MOST_PRODUCTS)
        each = _FEW + _PER_ENTRY * jnp.minimum(first.count, 2**24).astype(jnp.int32)
        wanted = old.goes_on & ((passes & effort.wanted) | effort.rescues | (old.products > 0))
        wanted &= old.products < budget
        if not effort.moves:
            wanted &= old.travelled <= _DETOUR * tau
        most = jnp.where(wanted, jnp.minimum(each, budget), 0)
        here = last.newton.evidence
        ray = Ray.outward(problem, here) if may_run_off(problem) else None

        def step(before: tuple[newton.Newton, Ray | None]) -> tuple[newton.Newton, Ray | None]:
            new, found = newton.advance(problem, curvature, first, most, before[0])
            return new, ray and found and found.or_else(ray)

        new, ray = when(wanted, step, (last.newton, ray))
        unbounded = runs_off(problem, here, ray)
        goes_on = new.progress.goes_on & wanted & ~unbounded
        new = replace(new, progress=replace(new.progress, goes_on=goes_on))
        return only_where(old.goes_on, _State(new, first.miss, is_large, unbounded), last)

    no = jnp.bool_(False)
    first = _State(newton.Newton.at(evidence), jnp.zeros((), tree.real_dtype(x)), no, no)
    last = while_loop(lambda last: highest(last.newton.progress.goes_on), examine, first)

    progress, found = last.newton.progress, last.newton.evidence
    is_near = (progress.travelled <= _DETOUR * tau) & (progress.products > 0)
    rests = progress.rests >= newton.rests_needed(problem)
    # On a large x, it is enough that the steps within the budget were short.
    passes = (rests | (last.is_large & is_near & (progress.escapes == 0))) & (last.miss <= 1)
    moved = jnp.bool_(False)
    if effort.moves:
        changes = (x != 0) & (abs(found.point.x - x) > guarantee(x) * abs(x))
        moved = (progress.travelled > guarantee(x)) | ~tree.every(lambda a: ~a, changes)
        evidence = tree.select(moved, found, evidence)
    else:
        passes &= is_near
    unbounded = last.unbounded
    miss = jnp.where(passes & ~unbounded, last.miss, jnp.where(last.miss > 1, last.miss, jnp.inf))
    gains = moved & ~newton.is_at_rounding(progress) & (~is_near | (progress.escapes > 0))
    return Verdict(evidence, miss, moved, gains, progress.products, progress.concave, unbounded)


def is_out_of_range(problem: ProxProblem, evidence: Evidence) -> Array:
    """Say whether the squares of some data underflow: a sum of them has a slope and no curvature."""
    if regression(problem.smooth, evidence.point.x) is None or not problem.smooth.traits.quadratic:
        return jnp.bool_(False)
    return ~tree.every(lambda a: ~a, (evidence.diagonal == 0) & (abs(evidence.gradient) > 0))


def miss_in_place(problem: ProxProblem, evidence: Evidence, scale: Array) -> Array:
    """Return the miss of a point that must stay as it is."""
    effort = Effort(jnp.int32(0), jnp.bool_(True), jnp.bool_(False), moves=False)
    return certify(problem, evidence, scale, effort).miss
