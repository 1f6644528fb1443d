"""Whether a search is still getting anywhere."""

import jax.numpy as jnp
import optax
from jax import Array

from jaxfista._fista.loop import Search
from jaxfista._jax import tree
from jaxfista._jax.node import Node
from jaxfista._jax.tree import Tree


class Milestone(Node):
    """The end of the last round in which the residual clearly fell."""

    x: Tree
    residual: Array
    passes: Array

    @classmethod
    def of(cls, search: Search) -> "Milestone":
        """Return where the search stands."""
        return cls(search.best.x, search.least, search.passes)

    def is_passed(self, search: Search) -> Array:
        """Say whether the residual has clearly fallen since."""
        return search.least < 0.9 * self.residual


def has_stalled(search: Search, last: Milestone, metric: Tree, floor: Array) -> Array:
    """Say whether the residual has stayed level for long, or a while at the rounding `floor`."""
    root, passes = jnp.sqrt(search.iterate.last_scale), search.passes.astype(floor.dtype)
    before = last.passes.astype(floor.dtype)
    # A flat stretch also keeps the residual level, but x travels steadily along it.
    distance = tree.norm(optax.tree.sub(search.best.x, last.x), metric) * root
    dithers = distance <= search.least * (passes - before) / 2
    waited = jnp.where(
        search.least <= floor, passes >= 1.5 * before, dithers & (passes >= 8 * before)
    )
    return ~last.is_passed(search) & waited & (passes > before)
