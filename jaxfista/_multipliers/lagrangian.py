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
from jaxfista._jax.batching import when, while_loop
from jaxfista._jax.node import Node, replace
from jaxfista._jax.scalars import one_kernel
from jaxfista._jax.sharding import varying_like
from jaxfista._jax.tree import Tree, weighted
from jaxfista._linear.conjugate import Product
from jaxfista._methods.base import NOISY
from jaxfista._multipliers.matrices import Matrices, NewtonSystem
from jaxfista._multipliers.program import ConvexProgram, Metrics, PrimalDual

_MOST_TRIALS = 60  # of a line search, which can then bisect to the rounding of float64
_LEVEL = 1e-4  # It ends once the slope has fallen to this share.
_DECREMENT = 0.01  # of the round's progress, below which a full step ends it
_SAME = 0.01  # A Jacobian that changes by less, beyond its rounding, has passed no kink.
_RESIDUAL_ROUNDINGS = 2  # in a residual: one of x or y, and one of its product with D
# On a curved face, ρ may round the multipliers by ε to this power of their size: more would shake
# a group that is nearly zero. It also stays below 1/ε to this power, beside the face's curvature.
_CURVED = 0.75
_GRADE = 8  # At a solution ρ is this many times that curvature, and so rounds them as many times.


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
        self, nearest = cls._uniform(program, chosen, at, rho, sigma)
        return self if self.is_flat else self._eased(rho, nearest)

    @classmethod
    def graded(
        cls, program: ConvexProgram, chosen: Coordinates, at: PrimalDual, rho: Array, sigma: Array
    ) -> Self:
        """Return it for a centre that is a solution, with as little rounding as y has itself.

        So on a curved face, only a group that is nearly zero gets all of ρ.
        """
        self, W = cls._uniform(program, chosen, at, rho, sigma)[0], chosen.metrics.W
        if self.is_flat:
            return self
        sizes, pulls = (
            program.penalty.pooled(jax.tree.map(jnp.abs, own))
            for own in (scaled(W, self.rows, 0.5), scaled(W, at.y, -0.5))
        )

        def own(is_flat: bool, size: Array, pull: Array) -> Array:
            return rho if is_flat else jnp.fmin(jnp.maximum(_GRADE * pull / size, 1), rho)

        rhos = jax.tree.map(own, self._flat, sizes, pulls)
        curved = jax.tree.map(lambda f, r, z: () if f else (r * z) ** 2, self._flat, rhos, sizes)
        return replace(self, rho=rhos, noise=jnp.sqrt(*tree.totals(curved)))

    @classmethod
    def _uniform(
        cls, program: ConvexProgram, chosen: Coordinates, at: PrimalDual, rho: Array, sigma: Array
    ) -> tuple[Self, Tree]:
        gradient, rows, W = program.gradient(at.x), program.image(at.x), chosen.metrics.W
        nearest = program.penalty.nearest(rows, at.y, W)
        # No step can mend the last bits of a large entry, and trying to would disturb small ones.
        imbalance = gradient + program.adjoint(at.y, at.x)
        imbalance = jnp.where(_is_rounding(imbalance, gradient), 0, imbalance)
        rows = jax.tree.map(lambda a, z: jnp.where(_is_rounding(a - z, a), z, a), rows, nearest)
        self = cls(program, chosen, at, gradient, rows, imbalance, tree.fill(rows, rho), sigma)
        return replace(self, imbalance=self._contracted(imbalance)), nearest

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
        rounding = jnp.maximum(residual / NOISY, eps**_CURVED * pull)
        curved = jnp.fmin(rho, jnp.maximum(rounding / (eps * size), 1))
        curved = jnp.minimum(curved, eps**-_CURVED * jnp.maximum(tree.finite_part(pull / size), 1))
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
        """Return as one vector a value for each array of rows, or for each row."""
        pairs = zip(jax.tree.leaves(self.rows), jax.tree.leaves(values), strict=True)
        parts = (
            jnp.tile(jnp.broadcast_to(v, a.shape).ravel(), 1 + jnp.iscomplexobj(a))
            for a, v in pairs
        )
        return jnp.concatenate([*parts])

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

    @property
    def origin(self) -> Offset:
        """The centre."""
        zeros = jnp.zeros_like(self.imbalance)
        return Offset(zeros, jnp.zeros_like(tree.ravel(self.rows)[0]), zeros)

    def preconditioners(self) -> tuple[Product, Product, Array]:
        """Return a pair for the KKT system at the centre, on x and on the rows, where R = W = I.

        With factors of the Hessian, its eigenvalues are near ±1 unless rows are nearly dependent.
        Return also the largest weight that they give a row.
        """
        at, basis = self.origin, self.coordinates.basis
        system = self.system(at, self.response(at.rows))
        inverse, exists = self.coordinates.matrices.inverse(system, at.u)

        def of_x(v: Array) -> Array:
            return self.rotated(inverse(v if basis is None else tree.matmul(v, basis)))

        def of_rows(v: Array) -> Array:
            return v + system.pulled(v)

        weight = jnp.where(exists, tree.largest(self.rho), 1)
        if isinstance(exists, bool):
            return (of_x, of_rows, weight) if exists else (inverse, inverse, weight)
        return (
            functools.partial(when, exists, of_x),
            functools.partial(when, exists, of_rows),
            weight,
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


def minimise(lagrangian: Lagrangian, most: Array, imbalance: Array | None = None) -> Descent:
    """Take at most so many steps. If they can, they also leave no more than that `imbalance`."""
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
        if imbalance is not None:
            solved &= ~(sums[0] > imbalance**2) | (sums[0] > square / 4)
        return replace(new, solved=solved | ~new.factorised)

    first = varying_like(evaluated(lagrangian.origin, jnp.int32(0), True), lambda: lagrangian)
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
