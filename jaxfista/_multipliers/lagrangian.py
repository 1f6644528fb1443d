"""The augmented Lagrangian of one round, and its minimiser by semismooth Newton steps.

A round solves for the changes of both x and y from its centre. So a large ρ magnifies no rounding
of either, and feels a slack that is too small to change a large multiplier.
"""

import functools
from typing import Self

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxfista._jax import tree
from jaxfista._jax.batching import while_loop
from jaxfista._jax.node import Node, replace
from jaxfista._jax.scalars import one_kernel
from jaxfista._jax.sharding import varying_like
from jaxfista._jax.tree import Tree, weighted
from jaxfista._methods.base import NOISY
from jaxfista._multipliers.matrices import Matrices, NewtonSystem
from jaxfista._multipliers.program import ConvexProgram, Metrics, PrimalDual

_MOST_TRIALS = 60  # of a line search, which can then bisect to the rounding of float64
_LEVEL = 1e-4  # It ends once the slope has fallen to this share.
_DECREMENT = 0.01  # of the round's progress, below which a full step ends it
_SAME = 0.01  # A Jacobian that changes by less, beyond its rounding, has passed no kink.
_RESIDUAL_ROUNDINGS = 2  # in a residual: one of x or y, and one of its product with D
# On a curved face, ρ may round the multipliers by ε to the first power of their size. It stays
# below 1/ε to the second, beside the curvature of the face.
_CURVED_ROUNDING, _STIFFEST_CURVED = 0.6, 0.75


class Coordinates(Node):
    """A change of x is R^−½·basis·u, and one of the rows is W^−½·Au."""

    metrics: Metrics
    matrices: Matrices
    length: Array  # in the metric R: a shorter x counts as this long
    basis: Array | None = None


def scaled(metric: Tree, v: Tree, power: float) -> Tree:
    """Multiply by the root of a metric, or for a negative power, divide."""
    return weighted(jax.tree.map(jnp.sqrt if power > 0 else jax.lax.rsqrt, metric), v)


class Offset(Node):
    """A point of a round, in its coordinates."""

    u: Array
    rows: Array  # the change that u makes in them
    slope: Array  # and in the gradient of the cost with its proximal term


class Lagrangian(Node):
    """The cost, σ/2·‖u‖², and the Moreau envelope of k for the weight ρ."""

    program: ConvexProgram
    coordinates: Coordinates
    centre: PrimalDual
    gradient: Array  # of φ there
    rows: Tree
    imbalance: Array  # ∇φ + Dᴴy
    rho: Tree  # for each array of rows
    sigma: Array
    noise: Array | float = 0.0  # over ε, that ρ gives the multipliers on curved faces

    @classmethod
    def around(
        cls, program: ConvexProgram, chosen: Coordinates, at: PrimalDual, rho: Array, sigma: Array
    ) -> Self:
        """Return it for a centre."""
        gradient, rows, W = program.gradient(at.x), program.image(at.x), chosen.metrics.W
        nearest = program.penalty.nearest(rows, at.y, W)
        # No step can mend the last bits of a large entry, and trying to would disturb small ones.
        imbalance = gradient + program.adjoint(at.y, at.x)
        imbalance = jnp.where(_is_rounding(imbalance, gradient), 0, imbalance)
        rows = jax.tree.map(lambda a, z: jnp.where(_is_rounding(a - z, a), z, a), rows, nearest)
        self = cls(program, chosen, at, gradient, rows, imbalance, tree.fill(rows, rho), sigma)
        self = replace(self, imbalance=self._contracted(imbalance))
        return self if self.is_flat else self._eased(rho, nearest)

    def _eased(self, rho: Array, nearest: Tree) -> Self:
        """On a curved face ρ magnifies the rounding of the rows, which must not hide a residual."""
        W, flat, eps = self.coordinates.metrics.W, self._flat, tree.epsilon(rho)
        y = jax.tree.map(lambda f, y: jnp.where(f, 0, y), flat, self.centre.y)
        held = jax.tree.map(lambda y, z: jnp.where(y == 0, 0, z), y, nearest)
        squares = tree.totals(
            (self.imbalance**2, tree.squares(optax.tree.sub(self.rows, nearest), W)),
            tree.squares(y, tree.inverse(W)),
            tree.squares(held, W),
        )
        residual, pull, size = map(jnp.sqrt, squares)
        rounding = jnp.maximum(residual / NOISY, eps**_CURVED_ROUNDING * pull)
        curved = jnp.fmin(rho, jnp.maximum(rounding / (eps * size), 1))
        curved = jnp.minimum(
            curved, eps**-_STIFFEST_CURVED * jnp.maximum(tree.finite_part(pull / size), 1)
        )
        return replace(
            self, rho=jax.tree.map(lambda f: rho if f else curved, flat), noise=curved * size
        )

    @property
    def _flat(self) -> Tree:
        return self.program.penalty.has_flat_faces(self.rows)

    @property
    def is_flat(self) -> bool:
        """Whether all faces of k are."""
        return all(jax.tree.leaves(self._flat))

    def for_each_row(self, values: Tree) -> Array:
        """Repeat a value for each array of rows."""
        pairs = zip(jax.tree.leaves(self.rows), jax.tree.leaves(values), strict=True)
        return jnp.concatenate([jnp.full(a.size * (1 + jnp.iscomplexobj(a)), v) for a, v in pairs])

    def rotated(self, u: Array) -> Array:
        """Return the change of x, scaled so that R = I."""
        basis = self.coordinates.basis
        return u if basis is None else tree.matmul(basis, u)

    def _expanded(self, u: Array) -> Array:
        dx = tree.ravel(self.centre.x)[1](self.rotated(u))
        return scaled(self.coordinates.metrics.R, dx, -0.5)

    def _contracted(self, gradient: Array) -> Array:
        basis, R = self.coordinates.basis, self.coordinates.metrics.R
        gradient = tree.ravel(scaled(R, gradient, -0.5))[0]
        return gradient if basis is None else tree.matmul(gradient, basis)

    def curvature(self, at: Offset, u: Array) -> Array:
        """Multiply by the cost's Hessian."""
        x = self.centre.x + self._expanded(at.u)
        return self._contracted(self.program.curvature(x, self._expanded(u)))

    def along(self, at: Offset, length: Array, step: Offset) -> Offset:
        """Move by so much of a step."""
        new = tree.along(at, length, step)
        if self.program.is_quadratic:
            return new
        change = self.program.gradient(self.centre.x + self._expanded(new.u)) - self.gradient
        return replace(new, slope=self._contracted(change) + self.sigma * new.u)

    def _updated(self, rows: Array) -> tuple[Tree, Tree]:
        W = self.coordinates.metrics.W
        change = scaled(W, tree.ravel(self.rows)[1](rows), -0.5)
        return self.program.penalty.updated(self.rows, change, self.centre.y, weighted(self.rho, W))

    def pull(self, rows: Array) -> Array:
        """Return the change of the multipliers that one of the rows leads to."""
        return tree.ravel(scaled(self.coordinates.metrics.W, self._updated(rows)[1], -0.5))[0]

    def response(self, rows: Array) -> Array:
        """Return the derivative of that along the ones: for a flat face, the row's weight."""
        return jax.jvp(self.pull, (rows,), (jnp.ones_like(rows),))[1]

    def system(self, at: Offset, response: Array) -> NewtonSystem:
        """Return the Hessian."""
        cost, rho = functools.partial(self.curvature, at), self.for_each_row(self.rho)
        if self.is_flat:
            return NewtonSystem(response, self.sigma, cost, None, rho)
        is_flat, respond = self.for_each_row(self._flat), jax.linearize(self.pull, at.rows)[1]
        weights = jnp.where(is_flat, response, 0)
        return NewtonSystem(
            weights, self.sigma, cost, lambda v: jnp.where(is_flat, 0, respond(v)), rho
        )

    def point(self, at: Offset) -> PrimalDual:
        """Return x and its new multipliers."""
        x, y = self.centre.x + self._expanded(at.u), self._updated(at.rows)[0]
        return replace(self.centre, x=x, y=y)


def _is_rounding(residual: Array, term: Array) -> Array:
    return jnp.abs(residual) <= _RESIDUAL_ROUNDINGS * tree.epsilon(term) * jnp.abs(term)


class Descent(Node):
    """The state between two Newton steps."""

    at: Offset
    pull: Array
    response: Array
    gradient: Array
    steps: Array
    solved: Array
    factorised: Array


def minimise(lagrangian: Lagrangian, most: Array) -> Descent:
    """Take at most so many steps."""
    matrices, sigma, no = lagrangian.coordinates.matrices, lagrangian.sigma, jnp.bool_(False)
    eps = tree.epsilon(sigma)
    (size,) = tree.totals(tree.squares(lagrangian.centre.x, lagrangian.coordinates.metrics.R))

    def evaluated(at: Offset, steps: Array, factorised: Array | bool) -> Descent:
        pull, response = lagrangian.pull(at.rows), lagrangian.response(at.rows)
        gradient = lagrangian.imbalance + at.slope + matrices.adjoint(pull)
        return Descent(at, pull, response, gradient, steps, no, jnp.asarray(factorised))

    def newton_step(last: Descent) -> Descent:
        system = lagrangian.system(last.at, last.response)
        u, factorised = matrices.newton_step(system, last.gradient)
        fall, square, span = tree.totals(u * last.gradient, last.gradient**2, u**2)
        u = -jnp.where(fall > 0, u, last.gradient)  # in case the factorisation failed
        step = Offset(u, matrices.rows(u), system.cost(u) + sigma * u)
        length = _line_search(lagrangian, last, step, -jnp.where(fall > 0, fall, square))
        new = evaluated(lagrangian.along(last.at, length, step), last.steps + 1, factorised)
        sums = tree.totals(
            *(v**2 for v in (new.gradient, new.at.u)),
            ((lagrangian.imbalance + new.at.slope) ** 2, lagrangian.noise**2),
            new.pull**2 / system.rho,
            abs(new.response - last.response) > _SAME * abs(last.response) + 16 * eps * system.rho,
        )
        modulus = float(matrices.whitened) + sigma
        solved = _is_solved(_Stride(length, fall, square, span / size), modulus, *sums)
        return replace(new, solved=solved | ~new.factorised)

    zeros = jnp.zeros_like(lagrangian.imbalance)
    origin = Offset(zeros, jnp.zeros_like(tree.ravel(lagrangian.rows)[0]), zeros)
    first = varying_like(evaluated(origin, jnp.int32(0), True), lambda: lagrangian)
    return while_loop(lambda last: ~last.solved & (last.steps < most), newton_step, first)


class _Stride(Node):
    length: Array  # of the step, as a share of Newton's
    decrement: Array  # squared, as the next two are
    gradient: Array  # before it
    span: Array  # of Newton's step, relative to x


@one_kernel
def _is_solved(step: _Stride, modulus: Array, *squares: Array) -> Array:
    gradient, distance, terms, pulled, changes = squares
    moved = modulus * distance + pulled
    # Rockafellar's test: the gradient is small beside the round's own progress.
    small = ~(gradient > modulus * moved / 2 + (4 * tree.epsilon(moved)) ** 2 * terms)
    # On one piece a full step is exact, so a gradient that it does not halve is rounding. So is one
    # that leaves room only for a step too short to change x.
    level = (changes == 0) & (gradient > step.gradient / 4)
    is_full, is_lost = step.length > 0.5, step.length**2 * step.span <= tree.epsilon(moved) ** 2
    gains_little = is_full & (step.decrement <= _DECREMENT * moved)
    return small | (level & (is_full | is_lost)) | gains_little


class _Bracket(Node):
    length: Array
    low: Array
    high: Array
    trials: Array


def _line_search(lagrangian: Lagrangian, last: Descent, step: Offset, first: Array) -> Array:
    """Return the length at which the slope rises from `first` to zero: by Newton and bisection."""

    def rise(length: Array) -> Tree:
        at = lagrangian.along(last.at, length, step)
        pulled = lagrangian.pull(at.rows) - last.pull
        return step.u * (at.slope - last.at.slope), step.rows * pulled

    def trial(bracket: _Bracket) -> _Bracket:
        summands = jax.jvp(rise, (bracket.length,), (jnp.ones_like(first),))
        return _narrowed(bracket, first, *tree.totals(*summands))

    one = jnp.ones_like(first)
    start = varying_like(_Bracket(one, 0 * one, jnp.inf * one, jnp.int32(0)), lambda: (last, step))
    return while_loop(lambda bracket: bracket.trials < _MOST_TRIALS, trial, start).length


@one_kernel
def _narrowed(last: _Bracket, first: Array, rise: Array, curvature: Array) -> _Bracket:
    length, slope = last.length, first + rise  # It is NaN outside the cost's domain.
    low, high = tree.select(slope < 0, (length, last.high), (last.low, length))
    guess = length - slope / curvature
    guess = jnp.where((low < guess) & (guess < high), guess, (low + high) / 2)
    found = (jnp.abs(slope) <= -_LEVEL * first) | ~((low < guess) & (guess < high))
    ends = found | (last.trials + 1 == _MOST_TRIALS)
    length = jnp.where(ends, jnp.where(jnp.isfinite(slope), length, low), guess)
    return _Bracket(length, low, high, jnp.where(found, _MOST_TRIALS, last.trials + 1))
