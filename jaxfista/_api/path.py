"""Regularisation paths."""

from collections.abc import Callable
from typing import Any

import jax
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
from jaxfista._base.input import Checks, as_real
from jaxfista._base.solution import Solution, WarmStart
from jaxfista._base.status import announce, has_point
from jaxfista._derivatives.options import Implicit
from jaxfista._derivatives.unrolled import Unrolled
from jaxfista._driver.dispatch import lazily
from jaxfista._jax import closure, tree
from jaxfista._jax.leaves import reveal
from jaxfista._jax.node import replace
from jaxfista._jax.tree import Tree
from jaxfista._methods.base import Setting
from jaxfista._problem.terms import Terms, gather
from jaxfista._problem.warm import fitted
from jaxfista.prox._combine import OnPath
from jaxfista.restart import LCR, Scheme
from jaxfista.smooth._base import Smooth


def path(
    smooth: Smooth | Callable[[Tree], Any] | None,
    penalty: Tree,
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
    $\gamma$ alone. It is fastest from the largest scale to the smallest; see
    [`lambda_max`][jaxfista.lambda_max]. The other arguments are those of
    [`solve`][jaxfista.solve].

    Returns:
        A [`Solution`][jaxfista.Solution] with a leading axis over `scales`.

    Examples:
        >>> h = jf.smooth.LeastSquares([[1, 0], [0, 1], [1, 1]], [1, 2, 4], reduction="sum")
        >>> jf.path(h, jf.prox.L1(1.0), [6.0, 5.0, 1.0]).x.round(3).tolist()
        [[0.0, 0.0], [0.0, 0.5], [1.0, 2.0]]
    """
    scales = as_real(scales, "scales")
    if np.ndim(scales) != 1 or not len(scales):
        raise ValueError(
            f"`scales` must be a non-empty vector, but it has shape {np.shape(scales)}."
        )
    smooth, aux = split_aux(smooth, has_aux)
    terms, x0 = gather(smooth, penalty, x0, restart, metric, scales, convex)
    options, setting = make_options(tol, max_iter, adjoint), make_setting(terms, shortcuts)
    solutions: Solution = lazily(_path, setting, terms, x0, scales, options)

    def checks() -> Checks:
        return checked(_scaled(terms, np.max(np.where(scales >= 0, scales, np.nan))), x0, options)[
            2
        ]

    announce(solutions.status, checks, expected_ending(adjoint))
    ends = solutions.x, options.differentiates(solutions.status)
    each = None if aux is None else jax.lax.map(lambda end: aux(*end), ends)
    return replace(solutions, x=reveal(solutions.x), aux=reveal(each))


def _scaled(terms: Terms, scale: Any) -> Terms:
    blocks = tuple(replace(own, penalty=OnPath(own.penalty, scale)) for own in terms.blocks)
    return replace(terms, penalty=OnPath(terms.penalty, scale), blocks=blocks)


@closure.jit
def _path(setting: Setting, terms: Terms, x0: Tree, scales: Array, options: Options) -> Solution:
    def one(start: tuple[Tree, WarmStart], scale: Array) -> tuple[tuple[Tree, WarmStart], Solution]:
        solution = solve_gathered(setting, _scaled(terms, scale), start[0], options, start[1])
        return tree.select(
            has_point(solution.status), (solution.x, solution._warm_start), start
        ), solution

    return jax.lax.scan(one, (x0, fitted(None, terms, x0)), scales)[1]
