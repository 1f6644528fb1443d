"""Whether x and its multipliers solve the problem."""

import functools

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxfista._base.tolerances import composed_guarantee
from jaxfista._composed.saddle import adjoint, images
from jaxfista._jax import tree, vector
from jaxfista._jax.batching import repeat
from jaxfista._jax.node import Node
from jaxfista._jax.scalars import one_kernel
from jaxfista._jax.sharding import varying_like
from jaxfista._jax.tree import Tree, inverse, weighted
from jaxfista._multipliers import kkt
from jaxfista._multipliers.lagrangian import scaled
from jaxfista._multipliers.program import Metrics
from jaxfista._optimality.first_order import Evidence
from jaxfista._optimality.report import share
from jaxfista._problem.problem import ProxProblem
from jaxfista.prox._oracle import Prox

_FLOOR, FLOOR_ROUNDINGS = 1e-11, 8  # Each norm is also allowed the larger of these of x and ∇h.
_EXCUSED = 4  # times τ
_ROWS = 0.25  # of τ. Slack in the rows costs f in proportion, and an imbalance only its square.
_PROBES = 3  # products that measure the terms of each sum
GROWS = 1.01  # A step multiplies an entry beside a pole by more, as it does an exponent below 100.


class Residuals(Node):
    """The KKT conditions at a point."""

    z: list[Tree]  # where the new multipliers are slopes of k
    slack: list[Tree]  # Dx + c − z
    p: list[Tree]
    coupling: Array  # Dᴴp
    step: Array  # the prox step of x with p fixed

    @classmethod
    def at(
        cls, problem: ProxProblem, evidence: Evidence, metrics: Metrics, p: list[Tree]
    ) -> "Residuals":
        """Find a z at which new multipliers are exact, and their balance."""
        x, rows = evidence.point.x, images(problem, evidence.point.x)
        pairs = zip(problem.blocks, rows, p, inverse(metrics.W), strict=True)
        z = [block.penalty.tilted(*own) for block, *own in pairs]
        slack = optax.tree.sub(rows, z)
        p = optax.tree.add(p, weighted(metrics.W, slack))
        coupling = adjoint(problem, p, x)
        new = problem.forward_backward(x, evidence.gradient + coupling, inverse(metrics.R))[0]
        return cls(z, slack, p, coupling, new - x)


class Norms(Node):
    """Those of the residuals, in the units of √f."""

    misses: kkt.Misses  # over what they are allowed where no Newton step is taken
    slack: Array
    largest: Array
    rounding: Array  # in that
    size: Array  # of x
    data: Array  # the size that x would have for the offsets, or for a quadratic h alone


def norms(
    problem: ProxProblem, evidence: Evidence, metrics: Metrics, at: Residuals, tol: Array | None
) -> Norms:
    """Measure them. A number `tol` bounds the largest."""
    x, R, W = evidence.point.x, metrics.R, metrics.W
    slope = tree.squares(evidence.at_origin, inverse(R)) if problem.smooth.traits.quadratic else ()
    squares = tree.totals(
        tree.squares(at.step, R),
        tree.squares(x, R),
        (tree.squares(images(problem, vector.zeros_like(x)), W), slope),
        tree.squares(evidence.gradient, inverse(R)),
        tree.squares(at.coupling, inverse(R)),
        tree.squares(at.p, inverse(W)),
        *(tree.squares(*pair) for v in (at.slack, at.z) for pair in zip(v, W, strict=True)),
    )
    return _norms(
        squares, tol, jnp.asarray(problem.smooth.is_near_minimiser(x, weighted(R, at.step)))
    )


@one_kernel
def _norms(squares: list[Array], tol: Array | None, is_near: Array) -> Norms:
    imbalance, size, data, gradient, coupling, multipliers, *rows = map(jnp.sqrt, squares)
    slacks, lengths = rows[: len(rows) // 2], rows[len(rows) // 2 :]
    eps, tau, slope = tree.epsilon(size), composed_guarantee(size), jnp.hypot(gradient, coupling)
    least, slack = max(_FLOOR, FLOOR_ROUNDINGS * eps), functools.reduce(jnp.maximum, slacks)
    # Multipliers round the balance. But they can grow without bound, so they excuse only so much of
    # it, and nothing in the rows.
    floor = least * (size + gradient)
    if tol is None:
        excused = jnp.minimum(least * jnp.maximum(coupling, multipliers), _EXCUSED * tau * size)
        of_balance = share(imbalance, tau * jnp.minimum(slope, size) + floor + excused)
        allowed = (_ROWS * tau * jnp.minimum(length, size) + floor for length in lengths)
        of_rows = functools.reduce(jnp.maximum, map(share, slacks, allowed))
    else:  # A step too short to move x shows no residual.
        of_rows, of_balance = share(slack, tol), share(jnp.maximum(imbalance, eps / 2 * size), tol)
    misses = kkt.Misses(of_rows, jnp.where(is_near, of_balance, jnp.inf))
    return Norms(misses, slack, jnp.maximum(slack, imbalance), eps * (size + slope), size, data)


def certify(
    problem: ProxProblem,
    evidence: Evidence,
    metrics: Metrics,
    at: Residuals,
    data: Array,
    tol: Array | float,
) -> kkt.Misses:
    """Judge each row and each entry. The sizes of their terms are measured by products."""
    x, R, W = evidence.point.x, metrics.R, metrics.W
    offsets, data = images(problem, vector.zeros_like(x)), data / x.size**0.5
    of_rows, of_multipliers = _terms(problem, x, at.p)
    squares, length = tree.totals(tree.squares(of_rows, W), peaks=[abs(scaled(R, x, 0.5))])
    typical = jnp.sqrt(squares / optax.tree.size(of_rows)) + tree.epsilon(x) ** 0.5 * data

    def allowed(term: Prox, slack: Tree, z: Tree, c: Tree, terms: Tree, metric: Tree) -> Tree:
        rows = optax.tree.add(z, slack)
        is_broken = jax.tree.map(jnp.not_equal, term.project(rows), rows)
        bound = term.pooled(jax.tree.map(lambda a, b: jnp.abs(jnp.where(a == 0, b, a)), z, c))
        terms = term.pooled(optax.tree.add(terms, tree.moduli(c)))
        # So a bound that is not zero is held to the tolerance itself.
        size = jax.tree.map(
            lambda a, w: kkt.SMALL_BOUND * jnp.maximum(a, typical * jax.lax.rsqrt(w)), terms, metric
        )
        allowance = functools.partial(kkt.row_allowance, tol=tol / kkt.SMALL_BOUND)
        return jax.tree.map(allowance, bound, size, terms, is_broken)

    penalties = [block.penalty for block in problem.blocks]
    rows = kkt.Errors(at.slack, [*map(allowed, penalties, at.slack, at.z, offsets, of_rows, W)])

    cost, roots = abs(evidence.gradient), vector.sqrt(R)
    sizes = roots * abs(x), cost / roots, (cost + of_multipliers) / roots, evidence.diagonal / R
    balance = kkt.Balance(*sizes, jnp.maximum(length, data)).allowance(tol, tol)
    if not problem.smooth.traits.quadratic:
        # Beside a pole the curvature makes any slope look small, so there it must not count.
        steepest = tree.peak(cost + of_multipliers + evidence.diagonal * abs(x))
        grows = (abs(x + at.step) > GROWS * abs(x)) & (x != 0)
        balance = vector.where(grows, vector.minimum(balance, tol * steepest / roots), balance)
    return kkt.certify(rows, kkt.Errors(scaled(R, at.step, 0.5), balance))


def _terms(problem: ProxProblem, x: Array, p: list[Tree]) -> tuple[list[Tree], Array]:
    """Estimate |D||x| and |D|ᵀ|p|, from products in which nothing cancels but by chance."""

    def add(k: Array, sums: Tree) -> Tree:
        v, y = weighted(tree.probe(optax.tree.real((x, p)), k), (x, p))
        products = [block.linear(v) for block in problem.blocks], adjoint(problem, y, x)
        return optax.tree.add(sums, tree.moduli(products))

    zeros = optax.tree.zeros_like(optax.tree.real((p, x)))
    return repeat(_PROBES, add, varying_like(zeros, lambda: (problem, x, p)))
