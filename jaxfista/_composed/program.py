"""A composed problem as one φ(x) + k(Dx + c). The exact penalty becomes one more block."""

from typing import Self

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxfista._composed.saddle import adjoint, images
from jaxfista._jax import tree
from jaxfista._jax.node import replace
from jaxfista._jax.tree import Tree, inverse, weighted
from jaxfista._multipliers.program import ConvexProgram, Metrics, RowPenalty
from jaxfista._problem.problem import ProxProblem
from jaxfista.prox._block import Block
from jaxfista.prox._oracle import Prox


class BlockPenalties(RowPenalty):
    """The rows are a list, with an entry for each of these terms."""

    terms: tuple[Prox, ...]

    def updated(self, rows: Tree, change: Tree, y: Tree, metric: Tree) -> tuple[Tree, Tree]:
        new, changes = zip(*map(_updated, self.terms, rows, change, y, metric), strict=True)
        return [*new], [*changes]

    def nearest(self, rows: Tree, y: Tree, metric: Tree) -> Tree:
        return [*map(Prox.tilted, self.terms, rows, y, inverse(metric))]

    def project(self, rows: Tree) -> Tree:
        return [*map(Prox.project, self.terms, rows)]

    def pooled(self, sizes: Tree) -> Tree:
        return [*map(Prox.pooled, self.terms, sizes)]

    def has_flat_faces(self, rows: Tree) -> Tree:
        return [tree.fill(z, is_flat(term, z)) for term, z in zip(self.terms, rows, strict=True)]


def is_flat(term: Prox, rows: Tree) -> bool:
    """Say whether a term is piecewise quadratic in each of its rows."""
    return term.piecewise is not None and not tree.is_complex(rows)


def _updated(term: Prox, rows: Tree, change: Tree, y: Tree, metric: Tree) -> tuple[Tree, Tree]:
    if term.piecewise is not None and is_flat(term, rows):
        dy = term.piecewise.pull(rows, change, y, metric)
        return optax.tree.add(y, dy), dy
    v = optax.tree.add(rows, change, weighted(inverse(metric), y))
    new = weighted(metric, optax.tree.sub(v, term(v, inverse(metric))))
    return new, optax.tree.sub(new, y)


class ComposedProgram(ConvexProgram):
    """The last block of `problem` is the exact penalty, if that is anything."""

    problem: ProxProblem

    @classmethod
    def of(cls, problem: ProxProblem) -> Self:
        """Pose it so."""
        exact = () if problem.penalty.is_empty else (Block(problem.penalty),)
        return cls(replace(problem, blocks=(*problem.blocks, *exact)))

    def with_exact(self, of_blocks: list[Tree], of_exact: Array) -> list[Tree]:
        """Return a list with an entry for each block, of which the exact penalty may be one."""
        return [*of_blocks, of_exact][: len(self.problem.blocks)]

    def metrics(self, given: Metrics) -> Metrics:
        """Give the rows of the exact penalty the metric of x."""
        return Metrics(given.R, self.with_exact(given.W, given.R))

    def completed(self, p: list[Tree], gradient: Array) -> list[Tree]:
        """Add those multipliers of the exact penalty that balance a gradient and the others."""
        others = replace(self.problem, blocks=self.problem.blocks[: len(p)])
        return self.with_exact(p, -(gradient + adjoint(others, p, gradient)))

    @property
    def penalty(self) -> RowPenalty:
        return BlockPenalties(tuple(block.penalty for block in self.problem.blocks))

    @property
    def is_quadratic(self) -> bool:
        return self.problem.smooth.traits.quadratic

    def gradient(self, x: Array) -> Array:
        smooth, point = self.problem.smooth, self.problem.smooth.at(x)
        if self.is_quadratic:
            return smooth.gradient(point)
        return tree.nan_unless(jnp.isfinite(smooth.value(point)), smooth.gradient(point))

    def curvature(self, x: Array, dx: Array) -> Array:
        return jax.jvp(self.problem.smooth.gradient_at, (x,), (dx,))[1]

    def image(self, x: Array) -> Tree:
        return images(self.problem, x)

    def rows(self, dx: Array) -> Tree:
        return [block.linear(dx) for block in self.problem.blocks]

    def numbers(self, x: Array) -> int:
        return super().numbers(x) + optax.tree.size(self.problem.smooth.at(x))

    def adjoint(self, y: Tree, like: Array) -> Array:
        return adjoint(self.problem, y, like)
