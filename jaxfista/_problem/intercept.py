"""An intercept beside centred columns and targets.

A column with a large mean is nearly parallel to the intercept, and a target with one leaves no
digits for the residual. Centring is an exact change of variables that removes both.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap

from jaxfista._jax import tree
from jaxfista._jax.batching import known
from jaxfista._jax.node import Node, replace
from jaxfista._jax.tree import Tree
from jaxfista._linear import LinearMap, Matrix, by_row
from jaxfista._linear.maps import mean
from jaxfista._linear.structured import LeadingRows, Part
from jaxfista._problem.problem import ProxProblem
from jaxfista.prox._block import Affine, Block
from jaxfista.prox._combine import ByPart, with_free_row
from jaxfista.prox._piecewise import Piecewise
from jaxfista.smooth._base import Smooth, Sum
from jaxfista.smooth._data import Coefficients, DataTerm
from jaxfista.smooth._traits import Traits

_MOST_COPIED = 2**24  # numbers, over all members of a batch


class Variables(Node):
    """A change of variables. This one changes nothing."""

    def enter(self, x: Tree) -> Tree:
        """Return the user's x in the new variables."""
        return x

    def leave(self, x: Tree) -> Tree:
        """Undo `enter`."""
        return x


class _Stacked(Variables):
    """One array, whose last row is the centred intercept. The routes need x in that form."""

    means: Array
    location: Array

    def enter(self, x: Tree) -> Tree:
        level = (x.intercept - self.location) + tree.matmul(self.means, x.coef)
        return jnp.concatenate([x.coef, level[None]])

    def leave(self, x: Tree) -> Tree:
        return Coefficients(x[:-1], x[-1] + (self.location - tree.matmul(self.means, x[:-1])))


class _Centred(Variables, LinearMap):
    """A linear function less the mean of its rows, and the intercept that goes with it."""

    A: LinearMap
    shares: Array
    location: Array

    def apply(self, x: Tree) -> Array:
        z = self.A.apply(x)
        return z - mean(z, self.shares)[None]

    def adjoint(self, z: Array, like: Tree) -> Tree:
        return self.A.adjoint(z - by_row(self.shares, z) * jnp.sum(z, 0, keepdims=True), like)

    def _level(self, coef: Tree) -> Array:
        return self.location - mean(self.A.apply(coef), self.shares)

    def enter(self, x: Tree) -> Tree:
        return Coefficients(x.coef, x.intercept - self._level(x.coef))

    def leave(self, x: Tree) -> Tree:
        return Coefficients(x.coef, x.intercept + self._level(x.coef))


class _Substituted(Smooth):
    """Another term of a sum, in the new variables."""

    term: Smooth
    variables: Variables

    def __call__(self, x: Tree) -> Array:
        return self.term(self.variables.leave(x))

    @property
    def _traits(self) -> Traits:  # type: ignore[override]
        return self.term._traits._replace(linear_cache=False)


def centre(problem: ProxProblem, x0: Tree) -> tuple[ProxProblem, Variables]:
    """Return the problem in centred variables if it has a free intercept, or else as it is."""
    smooth, penalty = problem.smooth, problem.penalty
    terms = smooth.terms if isinstance(smooth, Sum) else (smooth,)
    term = next((term for term in terms if isinstance(term, DataTerm) and term.intercept), None)
    if not (
        problem.adaptive
        and term is not None
        and isinstance(penalty, ByPart)
        and not jax.tree.leaves(penalty.parts.intercept)
        and isinstance(penalty.parts.intercept, Piecewise)
        and all(map(_on_coef, problem.blocks))
        and not any(map(jnp.iscomplexobj, jax.tree.leaves((x0, term))))
    ):
        return problem, Variables()
    fixed = jax.lax.stop_gradient(term)
    # The compiler would take seconds to work through many equal weights as constants.
    shares = jax.lax.optimization_barrier(fixed._shares())
    centred, location = term._centred(shares)
    variables: Variables
    if isinstance(term.A, Matrix):
        # An extreme entry rules a least-squares fit anyway, unless its row has no weight there.
        robust = not term._traits.quadratic or term.sample_weight is not None
        A, means = term.A.centred(_common(shares, fixed.A), robust)
        centred, variables = replace(centred, A=A, intercept=False), _Stacked(means, location)
        penalty = with_free_row(penalty.parts.coef, x0.coef)
        blocks = (replace(b, maps=(Affine(LeadingRows()), *b.maps[1:])) for b in problem.blocks)
        problem = replace(problem, blocks=tuple(blocks))
    else:
        variables = _Centred(term.A, shares, location)
        centred = replace(centred, A=variables)
    terms = tuple(centred if own is term else _Substituted(own, variables) for own in terms)
    return replace(problem, smooth=Sum(terms) if terms[1:] else centred, penalty=penalty), variables


def _on_coef(block: Block) -> bool:
    part = block.maps[0].D
    return isinstance(part, Part) and part.index < part.prefix.num_leaves - 1


@custom_vmap
def _common(shares: Array, A: Any) -> Array:
    return shares


@_common.def_vmap
def _common_in_batch(size: Any, batched: Any, shares: Array, A: Any) -> tuple[Array, bool]:
    """Members with their own weights share one centre, if a copy of A for each would be large."""
    numbers = known(size) * sum(leaf.size for leaf in jax.tree.leaves(A))
    if any(jax.tree.leaves(batched[1])) or numbers <= _MOST_COPIED:
        return shares, batched[0]
    return jnp.nanmean(shares, axis=0), False
