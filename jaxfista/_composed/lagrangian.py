"""A composed problem as the multiplier Newton method sees it, in units that make R and W both I.

The exact penalty becomes one more block, so each round minimises a smooth function.
"""

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxfista._base.status import RUNNING, Status, first_of
from jaxfista._base.tolerances import REACH
from jaxfista._composed.saddle import Metrics, Pair, adjoint, ascent, has_flat_faces, images
from jaxfista._composed.verdict import separates
from jaxfista._jax import tree
from jaxfista._jax.batching import when
from jaxfista._jax.node import Node, static
from jaxfista._jax.tree import Tree, weighted
from jaxfista._linear.banded import solve_banded
from jaxfista._linear.probed import solve_by_roots, solve_densely
from jaxfista._methods.multipliers import FIRST_RHO, GROWTH, Descent, Lagrangian, Offset
from jaxfista._problem.problem import ProxProblem

# ρ stays below 1/ε to these powers, if the Hessian is formed or only its square root.
_STIFFEST, _STIFFEST_BY_ROOTS = 0.75, 1.4
_LARGEST_ROOT = 2**20  # entries. Its factorisation takes ten times as long as the Hessian's.
_LEAST_REACH = 8  # of a proof of infeasibility, once ρ has pushed x as far as float32 allows
_PROXIMAL = 0.01  # σ·ρ: enough for a flat cost, and too little to slow a round
_PATIENCE = 3  # times the rounds, for a derivative
_DECREMENT = 0.01  # of the round's progress, below which a full step ends it


class _Centre(Node):
    x: Array
    p: list[Tree]
    held: Array  # the size of the rows that have a multiplier


class ComposedLagrangian(Lagrangian[Pair]):
    """The last block of `problem` is the exact penalty."""

    problem: ProxProblem
    metrics: Metrics
    gradient: Array  # of h at the last point
    residual: Array  # there
    differentiated: Array
    dense: bool = static()  # how the Hessian may be factorised
    banded: bool = static()

    @property
    def least_rounds(self) -> Array:
        # A group that is nearly zero takes many slow rounds to show whether it is.
        return jnp.where(self.differentiated, _PATIENCE, 1) * super().least_rounds

    @property
    def by_roots(self) -> bool:
        """Whether to factorise without squaring D, which would cost float32 half its digits."""
        x, p = self.centre.x, self.centre.p
        small = optax.tree.size(x) * optax.tree.size(p) <= _LARGEST_ROOT and not self.banded
        return small and tree.real_dtype(x) == jnp.float32 and has_flat_faces(self.problem, (x, p))

    @property
    def stiffest(self) -> float:
        """The largest ρ."""
        return tree.epsilon(self.rho) ** -(_STIFFEST_BY_ROOTS if self.by_roots else _STIFFEST)

    def enter(self, point: Pair) -> _Centre:
        blank = [*point.p, optax.tree.zeros_like(point.x)]
        unbalanced = optax.tree.add(self.gradient, adjoint(self.problem, blank, point.x))
        return _Centre(point.x, [*point.p, optax.tree.scale(-1, unbalanced)], 0 * self.miss)

    def weights(self, opens: Array, solved: Array) -> tuple[Array, Array]:
        # A larger ρ speeds up the multipliers, until the rounding that it magnifies shows in them.
        rho, eps = self.rho, tree.epsilon(self.rho)
        noisy = (rho * eps * self.centre.held > self.residual / 4) & (not self.by_roots)
        rho = jnp.where(noisy, rho / GROWTH, jnp.where(solved, rho * GROWTH, rho))
        rho = jnp.where(opens, FIRST_RHO, jnp.clip(rho, 1, self.stiffest))
        return rho, _PROXIMAL / rho

    def origin(self) -> tuple[Offset, Tree]:
        zero = Offset(*optax.tree.zeros_like((self.centre.x, self.centre.p)))
        return zero, _scaled(self.metrics.W, self.centre.p, -0.5)

    def slope(self, dx: Tree) -> Tree:
        smooth, point = self.problem.smooth, self.problem.smooth.at(self._x(dx))
        slope = _scaled(self.metrics.R, smooth.gradient(point), -0.5)
        if smooth.traits.quadratic:
            return slope
        return tree.nan_unless(jnp.isfinite(smooth.value(point)), slope)

    def rows(self, dx: Tree) -> Tree:
        dx = _scaled(self.metrics.R, dx, -0.5)
        return _scaled(self.metrics.W, [block.linear(dx) for block in self.problem.blocks], 0.5)

    def adjoint(self, y: Tree) -> Tree:
        p = _scaled(self.metrics.W, y, 0.5)
        return _scaled(self.metrics.R, adjoint(self.problem, p, self.centre.x), -0.5)

    def multipliers(self, rows: Tree) -> Tree:
        return _scaled(self.metrics.W, self._ascent(rows)[0], -0.5)

    def solve(self, last: Descent) -> tuple[Tree, Array | bool]:
        (rhs, unravel), at = tree.ravel(last.gradient), last.at
        curve = jax.linearize(self.slope, at.dx)[1]
        respond = jax.linearize(self.multipliers, at.rows)[1]

        numbers = optax.tree.size((at.rows, self.problem.smooth.at(at.dx)))

        def of_cost(v: Array) -> Array:
            return tree.ravel(curve(unravel(v)))[0] + self.sigma * v

        def product(v: Array) -> Array:
            return of_cost(v) + tree.ravel(self.adjoint(respond(self.rows(unravel(v)))))[0]

        if self.by_roots:
            roots = jax.tree.map(jnp.sqrt, respond(optax.tree.ones_like(at.rows)))

            def of_rows(v: Array) -> Array:
                return tree.ravel(weighted(roots, self.rows(unravel(v))))[0]

            return unravel(solve_by_roots(of_cost, of_rows, rhs, numbers)), True
        if not self.banded:
            return unravel(solve_densely(product, rhs, numbers)), True
        step, banded = solve_banded(product, rhs)
        if self.dense:
            step = when(~banded, lambda _: solve_densely(product, rhs, numbers), step)
        return unravel(step), self.dense or banded

    def has_ended(self, last: Descent, new: Descent, length: Array, moved: Array) -> Array:
        step = optax.tree.sub(new.at.dx, last.at.dx)
        rise, square, size = tree.totals(
            tree.products(step, last.gradient),
            tree.products(step, step),
            (
                tree.squares(self.centre.x, self.metrics.R),
                tree.products(new.y, new.y) * self.by_roots,
            ),
        )
        small = (-rise <= _DECREMENT * length * moved) & (length > 0.5)
        # So large a ρ feels even a rounding of x. A step that a kink cuts short is no sign of one.
        square = -rise / length if self.by_roots else square
        return small | (square <= (4 * tree.epsilon(size)) ** 2 * size)

    def leave(self, end: Descent) -> tuple[_Centre, Pair, Array]:
        x, (p, z) = self._x(end.at.dx), self._ascent(end.at.rows)
        held = tree.norm(jax.tree.map(lambda a, b: jnp.where(a == 0, 0, b), p, z), self.metrics.W)
        change = optax.tree.sub(p, self.centre.p)
        flat, far = has_flat_faces(self.problem, p), tree.epsilon(x) ** -REACH
        reach = jnp.where((self.rho >= self.stiffest) & self.by_roots, _LEAST_REACH, far)
        proof = self.problem, self.metrics, x, change, reach.astype(self.rho.dtype)
        failure = {Status.INFEASIBLE: separates(*proof) if flat else jnp.bool_(False)}
        centre = _Centre(x, tree.select(end.solved, p, self.centre.p), held)
        return centre, Pair(z[-1], p[:-1]), first_of(failure, RUNNING)

    def _x(self, dx: Tree) -> Tree:
        return optax.tree.add(self.centre.x, _scaled(self.metrics.R, dx, -0.5))

    def _ascent(self, rows: Tree) -> tuple[Tree, Tree]:
        problem, W = self.problem, self.metrics.W
        base, change = images(problem, self.centre.x), _scaled(W, rows, -0.5)
        W = optax.tree.scale(self.rho, W)
        p, z = ascent(problem, W, optax.tree.add(base, change), self.centre.p)
        if has_flat_faces(problem, p):  # Then ρ need not magnify the rounding of the rows.
            offsets = optax.tree.add(change, weighted(tree.inverse(W), self.centre.p))
            parts = zip(problem.blocks, base, offsets, W, strict=True)
            p = [block.penalty.piecewise.slope(*own) for block, *own in parts]
        return p, z


def _scaled(metric: Tree, v: Tree, power: float) -> Tree:
    return weighted(jax.tree.map(jnp.sqrt if power > 0 else jax.lax.rsqrt, metric), v)
