"""The optimality conditions in x and the multipliers p, and the metrics that make them about 1.

x = prox of g at x − R⁻¹(∇h(x) + Dᵀp), and p = W(v − z) for v = Dx + c + W⁻¹p and z = prox of k at
v. D stacks every block, and p, W, v and z are lists with an entry for each.
"""

import functools
from typing import Self

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxfista._jax import tree
from jaxfista._jax.batching import repeat
from jaxfista._jax.node import Node
from jaxfista._jax.sharding import varying_like
from jaxfista._jax.tree import Tree, inverse, weighted
from jaxfista._linear.power import largest_eigenvalue
from jaxfista._problem.problem import ProxProblem

_PROBES, _POWER_STEPS = 8, 12
_RESOLUTION = 8  # Rows within this factor of the longest are too noisy to tell apart.


class Pair(Node):
    """x, and the multipliers of each block."""

    x: Array
    p: list[Tree]


def images(problem: ProxProblem, x: Array) -> list[Tree]:
    """Return Dx + c."""
    return [block.image(x) for block in problem.blocks]


def adjoint(problem: ProxProblem, p: list[Tree], like: Array) -> Array:
    """Return Dᴴp."""
    parts = (block.adjoint(own, like) for block, own in zip(problem.blocks, p, strict=True))
    return functools.reduce(optax.tree.add, parts)


def has_flat_faces(problem: ProxProblem, like: Tree) -> bool:
    """Say whether each block acts on each of its rows alone, where `like` is shaped as those."""
    entrywise = all(block.penalty.piecewise is not None for block in problem.blocks)
    return entrywise and not tree.is_complex(like)


def ascent(
    problem: ProxProblem, W: list[Tree], rows: list[Tree], p: list[Tree]
) -> tuple[Tree, Tree]:
    """Return the next multipliers given the rows Dx + c, and the z where they are slopes of k."""
    steps = inverse(W)
    v = optax.tree.add(rows, weighted(steps, p))
    z = [block.penalty(*own) for block, *own in zip(problem.blocks, v, steps, strict=True)]
    return weighted(W, optax.tree.sub(v, z)), z


class Metrics(Node):
    """R, the curvature of h, and W, for which W^½·D·R^−½ has even rows and a norm of at most 1."""

    R: Array
    W: list[Tree]

    @classmethod
    def of(cls, problem: ProxProblem, R: Array, like: Array) -> Self:
        """Measure D by its products. W is NaN if it is not finite."""
        roots, blank = jax.tree.map(jax.lax.rsqrt, R), optax.tree.zeros_like(images(problem, like))

        def rows(v: Tree) -> list[Tree]:
            return [block.linear(weighted(roots, v)) for block in problem.blocks]

        def probed(k: Array, squares: list[Tree]) -> list[Tree]:
            z = rows(tree.probe(like, k))
            return optax.tree.add(squares, tree.products(z, z))

        squares = repeat(
            _PROBES, probed, varying_like(optax.tree.real(blank), lambda: (problem, R))
        )
        pairs = zip(problem.blocks, squares, strict=True)
        W = inverse([block.penalty.pooled(_levelled(own)) for block, own in pairs])

        def normal(v: Tree) -> Tree:
            return weighted(roots, adjoint(problem, weighted(W, rows(v)), like))

        norm = largest_eigenvalue(normal, tree.probe(like, _PROBES), _POWER_STEPS)
        return cls(R, optax.tree.scale(1 / jnp.where(norm == 0, 1, 1.05 * norm), W))

    def scaled(self, scale: Array) -> Self:
        """Return both times a factor, which keeps that norm."""
        return optax.tree.scale(scale, self)


def _levelled(squares: Tree) -> Tree:
    top = tree.largest(squares)
    top = jnp.where(top == 0, 1, top)
    return jax.tree.map(
        lambda s: jnp.where(s == 0, top, jnp.minimum(_RESOLUTION * s, top)), squares
    )
