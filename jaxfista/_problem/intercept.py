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
from jaxfista._linear import Dense, LinearMap, Matrix, by_row
from jaxfista._linear.layout import Layout
from jaxfista._linear.maps import mean
from jaxfista._linear.structured import Part
from jaxfista._problem.terms import Terms, fit, with_intercept
from jaxfista.prox._block import Block
from jaxfista.prox._combine import ByPart
from jaxfista.prox._piecewise import Piecewise
from jaxfista.smooth._base import Smooth, with_each
from jaxfista.smooth._data import DataTerm
from jaxfista.smooth._oracle import Autodiff, Oracle
from jaxfista.smooth._rows import Coefficients

_MOST_COPIED = 2**24  # numbers, over all members of a batch


class Variables(Node):
    """A change of variables. This one changes nothing."""

    def enter(self, x: Tree) -> Tree:
        """Return the user's x in the new variables."""
        return x

    def leave(self, x: Tree) -> Tree:
        """Undo `enter`."""
        return x


class _Centring(Variables):
    """The new intercept is the mean of the predictions, less the `location` of the targets."""

    location: Array

    def _mean(self, coef: Tree) -> Array:
        raise NotImplementedError

    def enter(self, x: Tree) -> Tree:
        return Coefficients(x.coef, (x.intercept - self.location) + self._mean(x.coef))

    def leave(self, x: Tree) -> Tree:
        return Coefficients(x.coef, x.intercept + (self.location - self._mean(x.coef)))


class _OfMatrix(_Centring):
    means: Array

    def _mean(self, coef: Tree) -> Array:
        return tree.matmul(self.means, coef)


class _OfFunction(_Centring, LinearMap):
    """It is also the linear function less the mean of its rows."""

    A: LinearMap
    shares: Array

    def _mean(self, coef: Tree) -> Array:
        return mean(self.A.apply(coef), self.shares)

    def apply(self, x: Tree) -> Array:
        z = self.A.apply(x)
        return z - mean(z, self.shares)[None]

    def adjoint(self, z: Array, like: Tree) -> Tree:
        return self.A.adjoint(z - by_row(self.shares, z) * jnp.sum(z, 0, keepdims=True), like)


class _Substituted(Smooth):
    """Another term of a sum, in the new variables."""

    term: Smooth
    variables: Variables

    def __call__(self, x: Tree) -> Array:
        return self.term(self.variables.leave(x))

    def _oracle(self, layout: Layout, convex: bool) -> Oracle:
        traits = self.term._oracle(layout, convex).traits
        return Autodiff(traits._replace(linear_cache=False), self, layout)


def centre(terms: Terms, x0: Tree) -> tuple[Terms, Variables]:
    """Return fitted terms in centred variables, if they have a free intercept."""
    term, penalty = with_intercept(terms.smooth), terms.penalty
    if not (
        terms.adaptive
        and term is not None
        and isinstance(penalty, ByPart)
        and not jax.tree.leaves(penalty.parts.intercept)
        and isinstance(penalty.parts.intercept, Piecewise)
        and all(map(_on_coef, terms.blocks))
        and not tree.is_complex((x0, term))
    ):
        return terms, Variables()
    fixed = jax.lax.stop_gradient(term)
    # The compiler would take seconds to work through many equal weights as constants.
    shares = jax.lax.optimization_barrier(fixed._shares())
    centred, location = term._centred(shares)
    variables: Variables
    if isinstance(term.A, Matrix):
        # An extreme entry rules a least-squares fit anyway, unless its row has no weight there.
        robust = not term._traits.quadratic or term.sample_weight is not None
        A, means = term.A.centred(_common(shares, fixed.A), robust)
        centred, variables = replace(centred, A=A, intercept=False), _OfMatrix(location, means)
    else:
        variables = _OfFunction(location, term.A, shares)
        centred = replace(centred, A=variables)
    smooth = with_each(
        terms.smooth, lambda own: centred if own is term else _Substituted(own, variables)
    )
    return replace(terms, smooth=smooth), variables


def centred_once(terms: Terms, x0: Tree) -> tuple[Terms, Variables]:
    """Centre a loss on a dense matrix for many solves, whose intercepts then keep their digits."""
    centred, variables = centre(fit(terms, x0)[0], x0)
    term = centred.smooth
    if not (
        isinstance(variables, _OfMatrix)
        and isinstance(term, DataTerm)
        and isinstance(term.A, Dense)
    ):
        return terms, Variables()
    return replace(
        terms, smooth=replace(term, A=Dense(term.A.array[:, :-1]), intercept=True)
    ), variables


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
