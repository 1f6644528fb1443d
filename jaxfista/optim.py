"""Restarted FISTA as an optax transformation."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxfista._fista.step import next_t
from jaxfista._input import cast, refuse_invalid, working_dtype
from jaxfista._jax import tree
from jaxfista._jax.tree import Tree
from jaxfista._problem import all_hold
from jaxfista.prox._combine import as_penalty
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

    def init(params: Tree) -> _FistaState:
        dtype = working_dtype(params)
        x = cast(params, dtype)
        refuse_invalid(term._traced(x)._checks(x) + scheme._checks())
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

    def update(
        updates: Tree, state: Any, params: Tree = None, *, value: Any = None, **extra_args: Any
    ) -> tuple[Tree, _FistaState]:
        if params is None:
            raise ValueError("`params` is needed for the prox: call update(grads, state, params).")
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
        checks = [
            *term._checks(x),
            *scheme._checks(),
            ("`learning_rate` must be non-negative.", rate >= 0),
        ]
        refuse_invalid(checks)
        bound = term._bound(x)

        # f(x_k) has only now arrived, so the last step is judged before the next is taken.
        f = state.value if value is None else cast(value, dtype) + cast(bound.value(x), dtype)
        offset = jnp.where(state.k > 0, state.offset + (f - state.value), 0)
        run = Run(
            jnp.maximum(state.k, 0), f, f - state.value, offset, state.alignment, state.residual
        )
        ends, memory = scheme.update(state.memory, run)
        ends &= state.k > 0
        k, last_t = jnp.where(ends, 0, state.k + 1), jnp.where(ends, 0, state.t)

        t = next_t(last_t)
        y, gradient_at_y = tree.beyond(
            (x, gradient), (state.previous, state.previous_gradient), jnp.maximum(last_t - 1, 0) / t
        )
        step = jnp.maximum(rate, jnp.finfo(dtype).tiny / jnp.finfo(dtype).eps)
        new = bound._prox(tree.along(y, -rate, gradient_at_y), tree.fill(x, step))
        new = tree.nan_unless(all_hold(checks), tree.select(rate == 0, x, new))
        move, stride = optax.tree.sub(new, y), optax.tree.sub(new, x)
        state = _FistaState(
            count=jnp.asarray(optax.safe_increment(state.count)),
            restarts=state.restarts + ends.astype(jnp.int32),
            previous=x,
            previous_gradient=gradient,
            t=jnp.where(k == 0, 0, t),
            k=k,
            value=f,
            offset=offset,
            alignment=tree.dot(move, stride) / step,
            residual=tree.safe_sqrt(tree.dot(move, move) / step),
            memory=memory,
        )
        return optax.tree.cast_like(stride, params), state

    return optax.GradientTransformationExtraArgs(init, update)


def _reads_values(scheme: Scheme, state: _FistaState) -> bool:
    """Say whether the scheme uses f, by trying it without."""
    blind = Run(state.k, None, None, None, state.alignment, state.residual)  # type: ignore[arg-type]
    try:
        jax.eval_shape(lambda: scheme.update(state.memory, blind))
    except (TypeError, ValueError, AttributeError):
        return True
    return False
