"""The problem on one array, as the methods and the verdicts see it."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxfista._base.input import all_hold, refuse_invalid
from jaxfista._base.tolerances import guarantee
from jaxfista._jax import tree
from jaxfista._jax.node import Node, replace, static
from jaxfista._jax.precision import full_precision
from jaxfista._jax.sharding import spans_devices
from jaxfista._jax.tree import Tree
from jaxfista._linear import Matrix
from jaxfista._linear.layout import LastRow, Layout, layout_of
from jaxfista._problem.terms import Terms, exactly, fit, with_intercept
from jaxfista.prox._block import Affine, Block
from jaxfista.prox._oracle import Prox
from jaxfista.prox._variation import by_pixel
from jaxfista.restart import Scheme
from jaxfista.smooth._oracle import Oracle, Point


class ProxProblem(Node):
    """Everything that stays fixed while FISTA steps.

    The metric in use is R = scale·`metric`. The scale is 1 unless the problem is `adaptive`, in
    which case `metric` is None until the solver has chosen it. Only `_composed` can solve a problem
    that has `blocks`.
    """

    smooth: Oracle
    penalty: Prox
    restart: Scheme
    metric: Array
    blocks: tuple[Block, ...]
    adaptive: bool = static()
    convex: bool = static()  # If not, any stationary point is a solution.
    stretch: int = static(default=1)  # the most steps of which only the last is measured

    @property
    def has_convex_penalty(self) -> bool:
        """With `convex=False`, a penalty of the user's own may be the reason."""
        return self.convex or self.penalty.piecewise is not None

    def value(self, point: Point) -> Array:
        """Return f(x), for x in X."""
        value = self.smooth.value(point) + self.penalty.value(point.x)
        return sum((block.value(point.x) for block in self.blocks), value)

    def value_at(self, x: Array) -> Array:
        """Return f(x) where nothing else is wanted."""
        return self.value(self.smooth.at(x))

    def forward_backward(self, y: Array, gradient: Array, steps: Array) -> tuple[Array, Array]:
        """Return y⁺ = prox(v) and v = y − R⁻¹∇h(y), where `steps` is R⁻¹."""
        v = y - tree.weighted(steps, gradient)
        return self.penalty(v, steps), v


class Limits(Node):
    """When to stop, as the caller gave it."""

    tol: Array | None  # None for the default test
    max_iter: Array
    relative: Array | None = None  # the tolerance of a composed problem's KKT test, if it is a QP

    def is_default(self, like: Array) -> Array | bool:
        """Say whether the user asked for the default's accuracy, which a Newton step decides."""
        return self.tol is None and (self.relative is None or self.relative <= guarantee(like))


def layout_for(terms: Terms, x: Tree) -> Layout:
    """Return the way to join a tree like x."""
    term = with_intercept(terms.smooth)
    if term is not None and isinstance(term.A, Matrix) and not tree.is_complex((x, term)):
        return LastRow(jax.tree.structure(x), x.coef.shape)
    return layout_of(x, apart=spans_devices((terms, x)))


def bind(terms: Terms, x: Tree, layout: Layout) -> ProxProblem:
    """Return the problem on the joined array, from terms that are fitted to x."""
    smooth, penalty = terms.smooth._oracle(layout, terms.taken_as_convex), terms.penalty
    given = terms.blocks
    if given and not smooth.traits.quadratic:
        penalty, given = by_pixel((penalty, given))
    blocks = tuple(
        replace(block.after(Affine(layout)), penalty=Prox(block.penalty)) for block in given
    )
    metric = terms.metric if terms.adaptive else layout.join(terms.metric)
    prox = Prox.of(penalty, x, layout)
    return ProxProblem(smooth, prox, terms.restart, metric, blocks, terms.adaptive, terms.convex)


@full_precision
def prepare(terms: Terms, x0: Tree) -> tuple[ProxProblem, Layout, Array, Array]:
    """Bind terms that need an exact prox, and raise for what is known to be invalid.

    Return also the layout, x0 in it, and whether the input is valid.
    """
    x0 = jax.tree.map(jnp.asarray, x0)
    terms, checks = fit(exactly(terms), x0)
    refuse_invalid(checks)
    layout = layout_for(terms, x0)
    return bind(terms, x0, layout), layout, layout.join(x0), all_hold(checks)
