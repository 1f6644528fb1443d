"""A user's own prox or projection as a term."""

from collections.abc import Callable
from typing import Any, Self

from jax import Array

from jaxfista._base.input import cast, owned
from jaxfista._jax import tree
from jaxfista._jax.closure import Closure
from jaxfista._jax.leaves import hide
from jaxfista._jax.node import assign, replace
from jaxfista._jax.precision import platform_precision
from jaxfista._jax.tree import Tree
from jaxfista.prox._base import Functions, Penalty, Set


class Custom(Functions):
    r"""A penalty given by its prox, and by its value if that is known. Either may be a closure.

    Args:
        prox: `prox(v, step, *args)` returns
            $\arg\min_x \Psi(x) + \|x - v\|^2 / (2\,\mathrm{step})$.
        value: `value(x, *args)` returns $\Psi(x)$. Without it, a solution's `value` is NaN.
        *args: Pytrees of arrays and numbers.
        separable: Whether `prox` acts on each entry alone and accepts a `step` shaped as x. That
            allows a diagonal metric, which is faster, and a sum with a box.

    Examples:
        >>> ridge = jf.prox.Custom(lambda v, step: v / (1 + step), lambda x: 0.5 * x @ x)
        >>> h = jf.smooth.Quadratic(jnp.eye(2), jnp.array([-2.0, 4.0]))
        >>> jf.solve(h, ridge).x.round(3).tolist()
        [1.0, -2.0]
    """

    def __init__(
        self,
        prox: Callable[..., Tree],
        value: Callable[..., Array] | None = None,
        *args: Any,
        separable: bool = False,
    ) -> None:
        assign(self, _proximal=_closure(prox, args, "prox"), separable=bool(separable))
        assign(self, _penalty=None if value is None else _closure(value, args, "value"))


class Projection(Set):
    """The closed convex set onto which `project(v, *args)` projects.

    Examples:
        >>> import optax
        >>> cube = jf.prox.Projection(optax.projections.projection_linf_ball, 2.0)
        >>> h = jf.smooth.Quadratic(jnp.eye(2), jnp.array([-1.0, 4.0]))
        >>> jf.solve(h, cube).x.round(3).tolist()
        [1.0, -2.0]
    """

    _project: Closure

    def __init__(self, project: Callable[..., Tree], *args: Any) -> None:
        assign(self, _project=_closure(project, args, "project"))

    @platform_precision
    def prox(self, v: Tree, step: Tree) -> Tree:
        return cast(self._project(v), tree.real_dtype(v))

    def _traced(self, x: Tree) -> Self:
        return replace(self, _project=self._project.traced(x))

    def _fitted(self, x: Tree) -> Penalty:
        return self


def _closure(fn: Any, args: tuple[Any, ...], name: str) -> Closure:
    if not callable(fn):
        raise TypeError(f"`{name}` must be a function, not {type(fn).__name__}.")
    return Closure(fn, hide(owned(args)), reveals=False)
