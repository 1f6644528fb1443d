"""Whether x is near a minimiser: the first-order test, and then the length of a Newton step."""

import jax.numpy as jnp
from jax import Array

from jaxfista._base.tolerances import longest_newton_step
from jaxfista._jax import tree, vector
from jaxfista._jax.batching import highest, only_where, when, while_loop
from jaxfista._jax.node import Node, replace, static
from jaxfista._jax.scalars import one_kernel
from jaxfista._optimality.first_order import Evidence, Sizes, first_order
from jaxfista._optimality.newton import Newton, Shortcut, advance
from jaxfista._optimality.trust import Progress
from jaxfista._optimality.unbounded import Ray, may_run_off, runs_off
from jaxfista._problem.problem import ProxProblem

# Up to so many non-zeros, conjugate gradients may take the products that they need: a few, and
# some for each entry, since rounding makes that more than one. All steps together get the last.
_LARGEST_CERTIFIED, _FEW, _PER_ENTRY, _MOST_PRODUCTS = 1024, 32, 8, 2**14
_DETOUR = 2.5  # times the longest step that passes: how far x may be from where the steps rest


class Effort(Node):
    """What the verdict may spend on Newton steps."""

    products: Array  # beyond a few, on a large x
    wanted: Array  # It takes them if the first-order test passes.
    rescues: Array  # It takes them anyway.
    moves: bool = static()  # Whether a better point may take the place of x.
    rests: int = static(default=1)  # that it needs


class Verdict(Node):
    """How a point fared: x itself, or a better one that it has `moved` to."""

    miss: Array  # At most 1 passes.
    moved: Array
    gains: Array  # It moved clearly, and more work could gain more.
    products: Array
    concave: Array
    unbounded: Array


class Face(Node):
    """Where the Newton steps came to rest."""

    x: Array
    gradient: Array  # that the penalty balances exactly there, and ∇h differs from by rounding

    @classmethod
    def blank(cls, x: Array, tol: Array | None) -> "Face | None":
        """Return one of the right shape, or None for a number `tol`, which takes no Newton step."""
        return cls(x, x) if tol is None else None


class _Examined(Node):
    newton: Newton
    verdict: Verdict
    goes_on: Array


def certify(
    problem: ProxProblem,
    evidence: Evidence,
    scale: Array,
    effort: Effort,
    shortcut: Shortcut | None = None,
) -> tuple[Evidence, Verdict, Face]:
    """Apply the default test. If f is not convex, scale·`problem.metric` limits a prox step."""
    if not problem.convex:  # A second probe enters the bounds at which h alone may curve down.
        effort = replace(effort, rests=2 if problem.smooth.traits.convex else 3)

    # What no step changes is left out of the state, which a batch copies in every loop and branch.
    quadratic = problem.smooth.traits.quadratic
    fixed = {"at_origin": evidence.at_origin}
    fixed |= {"diagonal": evidence.diagonal} if quadratic else {}

    def examine(last: _Examined) -> _Examined:
        here = replace(last.newton.evidence, **fixed)
        first = first_order(problem, here, scale)
        most = _allowance(effort, first.sizes, last.newton.progress, last.goes_on)
        outward = Ray.outward(problem, here) if may_run_off(problem) else None

        def step(before: tuple[Newton, Ray | None]) -> tuple[Newton, Ray | None]:
            new, ray = advance(problem, shortcut, first, most, before[0])
            return new, outward and ray and ray.or_else(outward)

        new, ray = when(most > 0, step, (last.newton, outward))
        ending = _concluded(effort, first.sizes, new.progress, most, runs_off(problem, here, ray))
        return only_where(last.goes_on, _Examined(new, *ending), last)

    zeros, no = vector.zeros_like(evidence.gradient), jnp.bool_(False)
    carried, step = replace(evidence, **dict.fromkeys(fixed)), None if quadratic else zeros
    start = Newton(carried, -evidence.gradient, step, Progress.first(tree.real_dtype(zeros)))
    blank = Verdict(start.progress.radius, no, no, start.progress.products, no, no)
    last = while_loop(lambda last: highest(last.goes_on), examine, _Examined(start, blank, ~no))
    reached = replace(last.newton.evidence, **fixed)
    face = Face(reached.point.x, -last.newton.subgradient)
    return tree.select(last.verdict.moved, reached, evidence), last.verdict, face


def miss_in_place(problem: ProxProblem, evidence: Evidence, scale: Array) -> Array:
    """Return the miss of a point that must stay as it is."""
    effort = Effort(jnp.int32(0), jnp.bool_(True), jnp.bool_(False), moves=False)
    return certify(problem, evidence, scale, effort)[1].miss


def _is_large(sizes: Sizes) -> Array:
    """Say whether a bounded effort must do. Too wide a support leaves the penalty unbalanced."""
    return (sizes.count > _LARGEST_CERTIFIED) & sizes.is_balanced


def _budget(effort: Effort, sizes: Sizes) -> Array:
    is_thorough = effort.wanted & ~_is_large(sizes)
    return effort.products + jnp.where(is_thorough, jnp.int32(_MOST_PRODUCTS), _FEW)


@one_kernel
def _allowance(effort: Effort, sizes: Sizes, progress: Progress, goes_on: Array) -> Array:
    """Return the products that the coming step may take, or zero if there is to be none."""
    wanted = ((sizes.miss <= 1) & effort.wanted) | effort.rescues | (progress.products > 0)
    most = jnp.minimum(
        _FEW + _PER_ENTRY * sizes.count, _budget(effort, sizes).astype(sizes.count.dtype)
    )
    return jnp.where(wanted & goes_on, most.astype(jnp.int32), 0)


@one_kernel
def _concluded(
    effort: Effort, sizes: Sizes, progress: Progress, most: Array, unbounded: Array
) -> tuple[Verdict, Array]:
    """Return the verdict so far, and whether to take another step."""
    is_near = progress.travelled <= _DETOUR * longest_newton_step(sizes.miss)
    rests, stayed = progress.rests >= effort.rests, is_near & (most > 0) & ~progress.escapes
    # On a large x, it is enough that the steps within the budget were short.
    passes = (rests & (is_near | effort.moves)) | (stayed & _is_large(sizes))
    miss = jnp.where((passes & ~unbounded) | (sizes.miss > 1), sizes.miss, jnp.inf)
    moved = progress.moved & effort.moves
    gains = moved & ~stayed & ~progress.is_futile
    ends = rests | unbounded | progress.is_futile | (progress.products >= _budget(effort, sizes))
    goes_on = ~ends & (most > 0) & (is_near | effort.moves)
    return Verdict(miss, moved, gains, progress.products, progress.concave, unbounded), goes_on
