"""The linear system of `system` on a pair (x, y), and two ways to solve it roughly.

The fixed point is x = x − R⁻¹(∇φ + Dᴴy), with y as the method of multipliers would update it. So J
is the identity on x and the Jacobian of that update on y, and H is [[∇²φ, Dᴴ], [−D, 0]]. Changing
the sign of y's rows makes the matrix symmetric.
"""

from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxfista._derivatives.check import Refinement
from jaxfista._derivatives.fixed_point import Pair
from jaxfista._derivatives.indefinite import minres
from jaxfista._derivatives.system import StepSystem
from jaxfista._jax import tree
from jaxfista._jax.node import Node
from jaxfista._jax.sharding import varying_like
from jaxfista._jax.tree import Tree, inverse, weighted
from jaxfista._linear.nullspace import NullSpace
from jaxfista._linear.probed import columns_of
from jaxfista._multipliers.lagrangian import Coordinates, Lagrangian
from jaxfista._multipliers.program import ConvexProgram, Metrics, PrimalDual

# The weight of a held row in a factorisation is 1/ε to this power, which shares the digits between
# the rows and the cost.
_STIFFNESS = 0.55
_RATE = 0.1  # Such factors are kept if they leave at most this share of any error.
# A slope magnifies any rounding of dx by its size over the curvature's. Up to this ratio, dx is
# made that much more exact, and beyond it only singular values give a vertex its zero.
NEARLY_LINEAR = 1e3
_HELD_ROUNDINGS = 4  # by which the derivative of a held row's multiplier may differ from one


def saddle_step(program: ConvexProgram, metrics: Metrics, z: Pair) -> Pair:
    """Apply the map of which a solution is a fixed point."""
    x, y = z
    imbalance = program.gradient(x) + program.adjoint(y, x)
    return x - weighted(inverse(metrics.R), imbalance), _updated(program, metrics, x, y)


def _updated(program: ConvexProgram, metrics: Metrics, x: Array, y: Tree) -> Tree:
    rows = program.image(x)
    change = program.penalty.updated(rows, optax.tree.zeros_like(rows), y, metrics.W)[1]
    return optax.tree.add(y, change)


class SaddleSystem(StepSystem):
    """The linear system at a pair, on real vectors in units that make R and W both I."""

    def __init__(self, program: ConvexProgram, metrics: Metrics, z: Pair) -> None:
        self.units = jax.tree.map(jnp.sqrt, (inverse(metrics.R), metrics.W))
        x, (self.like, self.unravel) = z[0], tree.ravel(z)
        self.size, self.numbers = tree.ravel(x)[0].size, program.numbers(x)

        def coupled(u: Array) -> Array:
            dx, dy = self.leave(u)
            balance = program.curvature(x, dx) + program.adjoint(dy, x)
            return tree.ravel(weighted(self.units, (balance, program.rows(-dx))))[0]

        # The metrics are constant on what a prox couples, so they commute with its Jacobian.
        jacobian = jax.linearize(lambda z: (z[0], _updated(program, metrics, x, z[1])), z)[1]
        # Inside `shard_map`, a linear solve may close over nothing that varies less than it does.
        H = jax.linearize(coupled, jnp.zeros_like(self.like))[1]
        super().__init__(lambda u: tree.ravel(jacobian(self.unravel(u)))[0], H)
        self.of_x = varying_like(jnp.arange(self.like.size, dtype=jnp.int32) < self.size, lambda: x)
        self.signs = jnp.where(self.of_x, 1, -jnp.ones_like(self.like))

    def enter(self, change: Pair) -> Array:
        """Return a change of the pair as such a vector."""
        return tree.ravel(weighted(inverse(self.units), change))[0]

    def leave(self, u: Array) -> Pair:
        """Undo `enter`."""
        return weighted(self.units, self.unravel(u))

    def signed(self, u: Array) -> Array:
        return self.signs * u

    @property
    def slopes(self) -> Array:
        """The diagonal of J on the rows, which is all of it if the faces are flat."""
        return self.J(jnp.ones_like(self.like))[self.size :]


class DenseSaddle(Node):
    """The symmetric system on flat faces, factorised. Rows that are not held join the cost."""

    P: Array
    A: Array
    slopes: Array
    split: NullSpace

    @classmethod
    def quickly(cls, system: SaddleSystem) -> tuple[Self, Array]:
        """Factorise it by a penalty on the held rows, and say whether that is accurate enough."""
        P, A, held = cls._matrices(system)
        level = tree.peak(P)
        split, rate = NullSpace.by_penalty(P, held, level * tree.epsilon(P) ** -_STIFFNESS)
        return cls(P, A, system.slopes, split), (rate <= _RATE) & (level * NEARLY_LINEAR >= 1)

    @classmethod
    def exactly(cls, system: SaddleSystem) -> Self:
        """Factorise it by singular values."""
        P, A, held = cls._matrices(system)
        return cls(P, A, system.slopes, NullSpace.of(P, held))

    @staticmethod
    def _matrices(system: SaddleSystem) -> tuple[Array, Array, Array]:
        size, like, (is_held, gains) = system.size, system.like, _kinds(system.slopes)
        images = columns_of(
            lambda u: system.H(jnp.pad(u, (0, len(like) - size))), like[:size], system.numbers
        )
        P, A = images[:, :size], -images[:, size:].T
        P += tree.matmul(A.T * (system.slopes * gains)[None], A)
        return P, A, jnp.where(is_held[:, None], A, 0)

    def solve(self, rhs: Array) -> Array:
        """Multiply by the pseudo-inverse."""
        (balance, slack), (is_held, gains) = jnp.split(rhs, [len(self.P)]), _kinds(self.slopes)
        balance += tree.matmul(gains * slack, self.A)
        u, v = self.split.solve(lambda u: tree.matmul(u, self.P), balance, slack)
        others = tree.matmul(self.A, u) - slack / jnp.where(self.slopes == 0, 1, self.slopes)
        return jnp.concatenate([u, jnp.where(is_held, v, gains * others)])


def _kinds(slopes: Array) -> tuple[Array, Array]:
    """Say which rows are held, and return 1/(1 − J) for those that a ridge pulls."""
    is_held = slopes >= 1 - _HELD_ROUNDINGS * tree.epsilon(slopes)
    return is_held, jnp.where(is_held | (slopes == 0), 0, 1 / (1 - slopes))


def by_minres(
    system: SaddleSystem, program: ConvexProgram, coordinates: Coordinates, z: Pair, most: int
) -> Callable[[Refinement, Array, Array], Array]:
    """Return a method that takes a right-hand side and a tolerance.

    The factors of the Lagrangian's Hessian precondition it, if its linear solver has any.
    """
    eps, one = tree.epsilon(z), jnp.ones_like(coordinates.length)
    weights = eps**-_STIFFNESS * one, eps**0.5 * one
    lagrangian = Lagrangian.graded(program, coordinates, PrimalDual(*z), *weights)
    of_x, of_rows, weight = lagrangian.preconditioners()

    def precondition(v: Array) -> Array:
        balance, slack = jnp.split(v, [system.size])
        return jnp.concatenate([of_x(balance), of_rows(slack)])

    def solve(last: Refinement, rhs: Array, tol: Array) -> Array:
        # Where rows are dependent, no step can mend their rounding. On a flat face J adds none.
        terms = jnp.where(system.of_x, last.answer, 0) if lagrangian.is_flat else last.answer
        rounding = eps * tree.norm(terms, weight)
        return minres(system.symmetric, precondition, rhs, (tol, rounding), most)

    return solve
