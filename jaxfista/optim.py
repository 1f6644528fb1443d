"""Restarted FISTA as an optax transformation."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxfista._base.input import all_hold, cast, refuse_invalid, working_dtype
from jaxfista._jax import tree
from jaxfista._jax.precision import full_precision
from jaxfista._jax.tree import Tree
from jaxfista._methods.momentum import inertia, next_t
from jaxfista.prox._base import Penalty, no_exact_prox, project
from jaxfista.prox._combine import ByPart, as_penalty
from jaxfista.restart import Gradient, Run, Scheme, _as_scheme

__all__ = ["fista"]


class _FistaState(NamedTuple):
    count: Array  # type: ignore[assignment]
    restarts: Array
    previous: Tree  # x_{k−1}
    previous_gradient: Tree
    t: Array
    k: Array  # the number of the last step within its run; −1 before the first
    value: Array  # f(x_{k−1})
    offset: Array  # f(x_{k−1}) − f(x₀)
    alignment: Array
    residual: Array
    memory: Any


def fista(
    learning_rate: optax.ScalarOrSchedule, penalty: Tree = None, *, restart: Scheme = Gradient()
) -> optax.GradientTransformationExtraArgs:
    r"""Return restarted FISTA with the metric $R = 1/\mathrm{learning\_rate}$.

    The parameters are always the prox's output, so they are feasible and their zeros are exact.
    optax supplies gradients there and not at the extrapolated point, so the gradient is
    extrapolated with them. That is FISTA exactly for a quadratic loss, and Nesterov's method
    exactly with no penalty. Put it last in a chain, and pass `params` to `update`.

    Args:
        learning_rate: A number or a schedule: at most $1/L$ for an $L$-smooth loss.
        penalty: As for [`solve`][jaxfista.solve].
        restart: A scheme. `LCR`, `Function` and `OptimalValue` need the loss at `params`, without
            the penalty, as `update(..., value=loss)`.

    Examples:
        >>> import optax
        >>> optimiser = jf.optim.fista(0.1, jf.prox.L1(1.0))
        >>> params = jnp.array([1.0, -0.05])
        >>> updates, _ = optimiser.update(jnp.array([0.5, 0.0]), optimiser.init(params), params)
        >>> [round(p, 3) for p in optax.apply_updates(params, updates).tolist()]
        [0.85, 0.0]
    """
    term, scheme = as_penalty(penalty), _as_scheme(restart)

    @full_precision
    def init(params: Tree) -> _FistaState:
        dtype = working_dtype(params)
        x = cast(params, dtype)
        parts, shares = _matched(term, x)
        refuse_invalid(parts._traced(shares)._checks(shares) + scheme._checks())
        # Each field has a buffer of its own, so that the state can be donated.
        scalars = {
            name: jnp.zeros((), dtype) for name in ("t", "value", "offset", "alignment", "residual")
        }
        return _FistaState(
            count=jnp.int32(0),
            restarts=jnp.int32(0),
            previous=optax.tree.zeros_like(x),
            previous_gradient=optax.tree.zeros_like(x),
            k=jnp.int32(-1),
            memory=jax.tree.map(jnp.copy, scheme.init(dtype)),
            **scalars,
        )

    @full_precision
    def update(
        updates: Tree, state: Any, params: Tree = None, *, value: Any = None, **extra_args: Any
    ) -> tuple[Tree, _FistaState]:
        if params is None:
            raise ValueError("`params` is needed for the prox: call update(grads, state, params).")
        if not jax.tree.leaves(params):  # an empty group of `optax.partition`
            return updates, state._replace(count=optax.safe_increment(state.count))
        if value is None and _reads_values(scheme, state):
            raise ValueError(
                f"`value` is needed by restart.{type(scheme).__name__}: call "
                "update(grads, state, params, value=loss)."
            )
        dtype = state.t.dtype
        x, gradient = cast((params, updates), dtype)
        rate = jnp.asarray(
            learning_rate(state.count) if callable(learning_rate) else learning_rate
        ).astype(dtype)
        parts, shares = _matched(term, x)
        checks = [
            *parts._checks(shares),
            *scheme._checks(),
            ("`learning_rate` must be non-negative.", rate >= 0),
        ]
        refuse_invalid(checks)
        bound = parts._fitted(shares)

        # f(x_k) has only now arrived, so the last step is judged before the next is taken.
        f = state.value if value is None else cast(value, dtype) + cast(bound.value(shares), dtype)
        offset = jnp.where(state.k > 0, state.offset + (f - state.value), 0)
        run = Run(
            jnp.maximum(state.k, 0), f, f - state.value, offset, state.alignment, state.residual
        )
        ends, memory = scheme.update(state.memory, run)
        ends &= state.k > 0
        k, last_t = jnp.where(ends, 0, state.k + 1), jnp.where(ends, 0, state.t)

        t = next_t(last_t)
        before = _like((x, x), (state.previous, state.previous_gradient))
        y, gradient_at_y = tree.beyond((x, gradient), before, inertia(last_t, t))
        step = jnp.maximum(rate, jnp.finfo(dtype).tiny / jnp.finfo(dtype).eps)
        v = _like(shares, tree.along(y, -rate, gradient_at_y))
        new = _like(x, bound._prox(v, tree.fill(v, step)))
        new = tree.nan_unless(all_hold(checks), tree.select(rate == 0, x, new))
        move, stride = optax.tree.sub(new, y), optax.tree.sub(new, x)
        # The caller may donate the parameters and the gradient, so the state holds copies.
        previous, previous_gradient = jax.tree.map(jnp.copy, (x, gradient))
        state = _FistaState(
            count=jnp.asarray(optax.safe_increment(state.count)),
            restarts=state.restarts + ends.astype(jnp.int32),
            previous=_like(state.previous, previous),
            previous_gradient=_like(state.previous, previous_gradient),
            t=jnp.where(k == 0, 0, t),
            k=k,
            value=f,
            offset=offset,
            alignment=tree.dot(move, stride) / step,
            residual=tree.safe_sqrt(tree.dot(move, move) / step),
            memory=memory,
        )
        return _like(params, _update(bound, _like(shares, params), _like(shares, new))), state

    return optax.GradientTransformationExtraArgs(init, update)


def _like(structure: Tree, values: Tree) -> Tree:
    return jax.tree.unflatten(jax.tree.structure(structure), jax.tree.leaves(values))


def _matched(term: Penalty, params: Tree) -> tuple[Penalty, list[Tree]]:
    """Return a list of penalties as one, and the part of `params` that each acts on, in order.

    Parts are matched by their keys, since libraries wrap parameters in containers of their own,
    and leave empty those that belong to another optimiser.
    """

    def children(node: Tree) -> dict[Any, Tree]:
        pairs = jax.tree.leaves_with_path(node, lambda child: child is not node)
        return {jax.tree_util.keystr(path, simple=True): child for path, child in pairs}

    def pairs(terms: Tree, own: Tree) -> list[tuple[Penalty, Tree]]:
        if not jax.tree.leaves(own):
            return []
        theirs = children(own)
        if isinstance(terms, Penalty):
            boxed = list(theirs) == ["value"] and hasattr(own, "get_metadata")  # as in Flax NNX
            return [(terms, theirs["value"] if boxed else own)]
        mine, filled = children(terms), [key for key in theirs if jax.tree.leaves(theirs[key])]
        if not set(filled) <= set(mine) <= set(theirs):
            raise ValueError(
                f"`penalty` has the keys {list(mine)} where the parameters have {list(theirs)}, so "
                "it is not a prefix of them. Give each part a term, or None to leave it free."
            )
        return [pair for key in filled for pair in pairs(mine[key], theirs[key])]

    found = pairs(term.parts if isinstance(term, ByPart) else term, params)
    shares = [share for _, share in found]
    exact, blocks = ByPart([part for part, _ in found])._split(shares)
    if blocks:
        raise no_exact_prox("optim.fista")
    return exact, shares


def _update(penalty: Penalty, params: Tree, target: Tree) -> Tree:
    """Return target − params, rounded so that adding it to `params` does not leave the set."""

    def inward(values: Tree, landed: Tree) -> Tree:
        # Where rounding has carried an entry outside, its value moves back by one place.
        landed = jax.lax.stop_gradient(cast(landed, tree.real_dtype(target)))
        return jax.tree.map(_nudged, values, landed, target, project(penalty, landed))

    if penalty._traits.unconstrained:
        change = optax.tree.sub(target, cast(params, tree.real_dtype(target)))
        return optax.tree.cast_like(change, params)
    stored = jax.tree.map(_rounded, target, params)
    if any(
        a.dtype != b.dtype for a, b in zip(*map(jax.tree.leaves, (stored, target)), strict=True)
    ):
        stored = inward(stored, stored)
    change = jax.tree.map(lambda a, b: _rounded(a - b, b), stored, params)
    return inward(change, jax.tree.map(lambda a, b: _rounded(a + b, b), change, params))


def _rounded(value: Array, like: Array) -> Array:
    """Round to the dtype of `like`, in a way that the compiler may not skip."""
    dtype = jnp.result_type(like)
    if jnp.issubdtype(dtype, jnp.floating) and jnp.finfo(dtype).bits < 32:
        value = jax.lax.reduce_precision(value, jnp.finfo(dtype).nexp, jnp.finfo(dtype).nmant)
    return value.astype(dtype)


def _nudged(value: Array, landed: Array, target: Array, feasible: Array) -> Array:
    if not jnp.issubdtype(value.dtype, jnp.floating):
        return value
    fixed = jax.lax.stop_gradient(value)
    towards = jnp.where(feasible > landed, jnp.inf, -jnp.inf).astype(value.dtype)
    outside = (landed != target) & (landed != feasible)
    return value + jnp.where(outside, jnp.nextafter(fixed, towards) - fixed, 0)


def _reads_values(scheme: Scheme, state: _FistaState) -> bool:
    """Say whether the scheme uses f, by trying it without."""
    blind = Run(state.k, None, None, None, state.alignment, state.residual)  # type: ignore[arg-type]
    try:
        jax.eval_shape(lambda: scheme.update(state.memory, blind))
    except (TypeError, ValueError, AttributeError):
        return True
    return False
