"""Regularisation paths."""

import functools
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxfista._api.solve import (
    MAX_ITER,
    Options,
    checked,
    expected_ending,
    make_options,
    make_setting,
    solve_gathered,
    split_aux,
)
from jaxfista._base.input import Checks, as_real, cast, require_room
from jaxfista._base.solution import Solution, WarmStart
from jaxfista._base.status import announce, has_point
from jaxfista._derivatives.options import Implicit
from jaxfista._derivatives.unrolled import Unrolled
from jaxfista._driver.dispatch import lazily
from jaxfista._jax import closure, tree
from jaxfista._jax.closure import Closure
from jaxfista._jax.leaves import reveal
from jaxfista._jax.node import replace
from jaxfista._jax.tree import Tree
from jaxfista._methods.base import Setting
from jaxfista._problem.terms import Terms, gather, split
from jaxfista._problem.warm import fitted
from jaxfista.prox._combine import OnPath, as_penalty
from jaxfista.restart import LCR, Scheme
from jaxfista.smooth._base import Smooth

# From a scale to the penalty and blocks, unless they are multiples.
Family: TypeAlias = Closure | None


def path(
    smooth: Smooth | Callable[[Tree], Any] | None,
    penalty: Tree | Callable[[Array], Tree],
    scales: ArrayLike,
    x0: Tree = None,
    *,
    restart: Scheme = LCR(),
    metric: Tree = None,
    tol: ArrayLike | None = None,
    max_iter: int = MAX_ITER,
    adjoint: Implicit | Unrolled = Implicit(),
    shortcuts: bool = True,
    has_aux: bool = False,
    convex: bool = True,
) -> Solution:
    r"""Minimise $h + s\Psi$ for each $s$ in `scales`, warm-starting each solve from the last.

    Constraints are not scaled. For `MCP` and `SCAD`, $s$ multiplies the weight and leaves
    $\gamma$ alone. `penalty` may instead be a function from a traced $s$ to the penalty there.

    It is fastest from the largest scale to the smallest; see [`lambda_max`][jaxfista.lambda_max].
    The other arguments are those of [`solve`][jaxfista.solve].

    Returns:
        A [`Solution`][jaxfista.Solution] with a leading axis over `scales`.

    Examples:
        >>> h = jf.smooth.LeastSquares([[1, 0], [0, 1], [1, 1]], [1, 2, 4], reduction="sum")
        >>> jf.path(h, jf.prox.L1(1.0), [6.0, 5.0, 1.0]).x.round(3).tolist()
        [[0.0, 0.0], [0.0, 0.5], [1.0, 2.0]]
    """
    scales, (smooth, aux) = as_scales(scales), split_aux(smooth, has_aux)
    terms, x0, family = gather_family(smooth, penalty, scales, x0, restart, metric, convex)
    require_room(x0, len(scales), "`scales`")
    options, setting = make_options(tol, max_iter, adjoint), make_setting(terms, shortcuts)
    given = terms, x0, family, scales, options
    solutions: Solution = lazily(along, setting, *given)
    announce(solutions.status, functools.partial(checks_along, *given), expected_ending(adjoint))
    ends = solutions.x, options.differentiates(solutions.status)
    each = None if aux is None else jax.lax.map(lambda end: aux(*end), ends)
    return replace(solutions, x=reveal(solutions.x), aux=reveal(each))


def as_scales(scales: Any) -> Any:
    """Accept the scales of a path."""
    scales = as_real(scales, "scales")
    if np.ndim(scales) != 1 or not len(scales):
        raise ValueError(
            f"`scales` must be a non-empty vector, but it has shape {np.shape(scales)}."
        )
    return scales if jnp.issubdtype(scales.dtype, jnp.floating) else scales.astype(float)


def gather_family(
    smooth: Any,
    penalty: Any,
    scales: Any,
    x0: Tree,
    restart: Scheme = LCR(),
    metric: Tree = None,
    convex: bool = True,
) -> tuple[Terms, Tree, Family]:
    """Like `gather`. If the penalty is a function of the scale, return also its trace."""
    if not callable(penalty):
        return *gather(smooth, penalty, x0, restart, metric, scales, convex), None
    first = jnp.asarray(scales[0], float)
    terms, x0 = gather(smooth, penalty(first), x0, restart, metric, scales, convex)
    family = Closure(lambda scale: split(as_penalty(penalty(scale)), x0))
    return terms, x0, family.traced(cast(first, tree.real_dtype(x0)))


def _scaled(terms: Terms, x0: Tree, family: Family, scale: Any) -> Terms:
    if family is not None:
        penalty, blocks = family(cast(scale, tree.real_dtype(x0)))
        return replace(terms, penalty=penalty, blocks=blocks)
    blocks = tuple(replace(own, penalty=OnPath(own.penalty, scale)) for own in terms.blocks)
    return replace(terms, penalty=OnPath(terms.penalty, scale), blocks=blocks)


def checks_along(terms: Terms, x0: Tree, family: Family, scales: Any, options: Options) -> Checks:
    """Return what must hold at the least scale and at the greatest."""
    ends = np.min(scales), np.max(scales)
    return [own for s in ends for own in checked(_scaled(terms, x0, family, s), x0, options)[2]]


@closure.jit
def along(
    setting: Setting, terms: Terms, x0: Tree, family: Family, scales: Array, options: Options
) -> Solution:
    """Solve at each scale, and say nothing of how it went."""

    def one(start: tuple[Tree, WarmStart], scale: Array) -> tuple[tuple[Tree, WarmStart], Solution]:
        own = _scaled(terms, x0, family, scale)
        solution = solve_gathered(setting, own, start[0], options, start[1])
        reached = solution.x, solution._warm_start
        return tree.select(has_point(solution.status), reached, start), solution

    return jax.lax.scan(one, (x0, fitted(None, terms, x0)), scales)[1]
