"""The multipliers of the user's `Composed` terms, from those of the solver's blocks."""

import jax
from jax import Array

from jaxfista._composed.saddle import adjoint
from jaxfista._jax import tree
from jaxfista._jax.tree import Tree
from jaxfista._problem.problem import ProxProblem
from jaxfista.prox._block import Affine


def has_duals(problem: ProxProblem) -> bool:
    """Say whether there is any such term."""
    return any(own.term is not None for own in tree.nodes_of(Affine, problem))


def duals(problem: ProxProblem, x: Array, p: list[Tree]) -> tuple[Tree, ...]:
    """Return them in the order written. A term may be several blocks, or part of the exact prox."""
    parts = [
        dual for own in zip(problem.blocks, p, strict=True) for dual in own[0].duals(own[1], x)
    ]
    if tree.nodes_of(Affine, problem.penalty):
        gradient = problem.smooth.gradient_at(x)
        parts += problem.penalty.duals(x, -(gradient + adjoint(problem, p, x) if p else gradient))
    places = sorted({place for place, _ in parts})
    terms = ([own for place, own in parts if place == wanted] for wanted in places)
    return tuple(jax.tree.map(lambda *arrays: sum(arrays[1:], arrays[0]), *own) for own in terms)
