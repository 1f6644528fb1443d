"""The optimality conditions in x and the multipliers p.

x = prox of g at x − R⁻¹(∇h(x) + Dᵀp), and p = W(v − z) for v = Dx + c + W⁻¹p and z = prox of k at
v. D stacks every block, and p, W, v and z are lists with an entry for each.
"""

import functools

import optax
from jax import Array

from jaxfista._jax import tree
from jaxfista._jax.tree import Tree, inverse, weighted
from jaxfista._problem.problem import ProxProblem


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
