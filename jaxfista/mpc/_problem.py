"""`mpc.linear`: check a plant and its costs, and factorise them once."""

import functools
from collections import OrderedDict
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import block_diag
from jax.typing import ArrayLike

from jaxfista._input import (
    all_hold,
    as_count,
    as_real,
    cast,
    is_traced,
    refuse_invalid,
    working_dtype,
)
from jaxfista._jax import tree
from jaxfista._jax.node import Node
from jaxfista._linear.factor import is_semidefinite, is_symmetric
from jaxfista.mpc._dual import Response, response
from jaxfista.mpc._riccati import Stage, factorise
from jaxfista.mpc._terminal import infinite_horizon
from jaxfista.prox._piecewise import box_checks

_LONGEST, _MOST_NUMBERS = 100_000, 10**8

_Bounds = tuple[ArrayLike | None, ArrayLike | None]


class Problem(Node):
    """A factorised MPC problem: a pytree to pass to [`mpc.solve`][jaxfista.mpc.solve].

    Its contents are private.
    """

    # With a rate weight, the state s is x followed by the previous input.
    _response: Response
    _Q: Array
    _R: Array
    _terminal: Array  # on s
    _lower: Array  # for each row (u_k, s_{k+1})
    _upper: Array
    _valid: Array


def linear(
    A: ArrayLike,
    B: ArrayLike,
    Q: ArrayLike,
    R: ArrayLike,
    horizon: int,
    *,
    terminal: ArrayLike | Literal["riccati"] | None = None,
    u_bounds: _Bounds | None = None,
    x_bounds: _Bounds | None = None,
    rate_weight: ArrayLike | None = None,
) -> Problem:
    r"""Set up the control of $x_{k+1} = A x_k + B u_k$ over $N$ = `horizon` inputs.

    The cost is

    $$\sum_{k=0}^{N-1} \left( \|x_k - r_k\|_Q^2 + \|u_k - v_k\|_R^2 + \|u_k - u_{k-1}\|_S^2 \right)
    + \|x_N - r_N\|_T^2 .$$

    Each weight is a symmetric positive semidefinite matrix, or a scalar for that multiple of the
    identity. Together they must determine the inputs, as a definite $R + S$ always does.

    Args:
        A: The n × n state matrix.
        B: The n × m input matrix.
        Q: The state weight.
        R: The input weight.
        horizon: How many inputs to plan: at most 100,000, and at most $10^8/(n + 2m)^2$.
        terminal: $T$. By default Q. `"riccati"` gives the cost of the unconstrained infinite
            horizon, which needs a definite $R + S$.
        u_bounds: `(lower, upper)` on $u_0 \dots u_{N-1}$. Each is None, a scalar, a vector or one
            row for each step, and may be infinite.
        x_bounds: The same on $x_1 \dots x_N$.
        rate_weight: $S$, the weight on changes of the input.
    """
    A, B, horizon = as_real(A, "A"), as_real(B, "B"), as_count(horizon, "horizon")
    if np.ndim(B) != 2 or 0 in B.shape or np.shape(A) != (len(B), len(B)):
        raise ValueError(f"`A` must be n × n and `B` n × m, not {np.shape(A)} and {np.shape(B)}.")
    n, m = B.shape
    longest = min(_LONGEST, _MOST_NUMBERS // (n + 2 * m) ** 2)
    if horizon > longest:
        raise ValueError(f"`horizon` is {horizon:,}, but the limit for this plant is {longest:,}.")
    if isinstance(terminal, str) and terminal != "riccati":
        raise ValueError(f'`terminal` must be a matrix, "riccati" or None, not {terminal!r}.')

    weights = {"Q": _weight(Q, "Q", n), "R": _weight(R, "R", m)}
    if rate_weight is not None:
        weights["rate_weight"] = _weight(rate_weight, "rate_weight", m)
    if not isinstance(terminal, str):
        weights["terminal"] = weights["Q"] if terminal is None else _weight(terminal, "terminal", n)
    bounds = _bounds(u_bounds, "u_bounds", horizon, m), _bounds(x_bounds, "x_bounds", horizon, n)
    bounded = tuple(
        np.flatnonzero(np.concatenate([_bounded(bounds[0], m), _bounded(bounds[1], n)])).tolist()
    )
    problem, checks = _factorised(A, B, weights, bounds, horizon, bounded)
    refuse_invalid(list(checks.items()))
    return problem


def per_step(value: Any, name: str, horizon: int, size: int) -> Any:
    """Accept a scalar, a vector, or one vector for each step."""
    value = as_real(value, name)
    if np.shape(value) not in ((), (size,), (horizon, size)):
        raise ValueError(
            f"`{name}` must be a scalar, or of shape {(size,)} or {(horizon, size)}, "
            f"not {np.shape(value)}."
        )
    return value


def _weight(value: Any, name: str, size: int) -> Any:
    value = as_real(value, name)
    if np.shape(value) not in ((), (size, size)):
        raise ValueError(
            f"`{name}` must be a scalar or of shape {(size, size)}, not {np.shape(value)}. "
            "Use jnp.diag for a diagonal."
        )
    return value


def _bounds(pair: Any, name: str, horizon: int, size: int) -> tuple[Any, Any]:
    pair = (None, None) if pair is None else pair
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise TypeError(f"`{name}` must be a pair (lower, upper).")
    lower, upper = pair
    return (
        per_step(-np.inf if lower is None else lower, name, horizon, size),
        per_step(np.inf if upper is None else upper, name, horizon, size),
    )


def _bounded(pair: tuple[Any, Any], size: int) -> Any:
    """Say which columns may have a finite bound. The others need no price."""
    if any(map(is_traced, pair)):
        return np.ones(size, bool)
    finite = np.isfinite(np.asarray(pair[0])) | np.isfinite(np.asarray(pair[1]))
    return np.atleast_2d(finite & np.ones(size, bool)).any(axis=0)


@functools.partial(jax.jit, static_argnums=(4, 5))
def _factorised(
    A: Array,
    B: Array,
    weights: dict[str, Array],
    bounds: Any,
    horizon: int,
    bounded: tuple[int, ...],
) -> tuple[Problem, dict[str, Array | bool]]:
    dtype, (n, m) = working_dtype((A, B, weights)), B.shape
    A, B, weights, (on_u, on_x) = cast((A, B, weights, bounds), dtype)
    checks = [
        *box_checks(on_u[0], on_u[1], "the lower of `u_bounds` must not exceed the upper"),
        *box_checks(on_x[0], on_x[1], "the lower of `x_bounds` must not exceed the upper"),
        ("`A` and `B` must be finite.", tree.every(jnp.isfinite, (A, B))),
    ]
    for name, weight in weights.items():
        weight = (
            weight
            if weight.ndim
            else weight * jnp.eye(n if name in ("Q", "terminal") else m, dtype=dtype)
        )
        fixed = jax.lax.stop_gradient(weight)
        checks.append(
            (
                f"`{name}` must be symmetric and positive semidefinite.",
                is_symmetric(fixed) & is_semidefinite(fixed),
            )
        )
        weights[name] = (weight + weight.T) / 2

    with jax.default_matmul_precision("highest"):
        stage = _stage(A, B, weights["Q"], weights["R"], weights.get("rate_weight"))
        extra = len(stage.A) - n
        terminal = (
            jnp.pad(weights["terminal"], (0, extra))
            if "terminal" in weights
            else infinite_horizon(stage)
        )
        regulator = factorise(stage, terminal, horizon)
        hessian = response(regulator, bounded)
    message = (
        "The weights together must determine the inputs: make `R` or `rate_weight` positive "
        'definite. With terminal="riccati", the plant must also be stabilisable.'
    )
    checks.append((message, tree.every(jnp.isfinite, regulator)))

    def rows(u: Array, x: Array, none: float) -> Array:
        parts = jnp.broadcast_to(u, (horizon, m)), jnp.broadcast_to(x, (horizon, n))
        return jnp.pad(jnp.hstack(parts), ((0, 0), (0, extra)), constant_values=none)

    lower, upper = rows(on_u[0], on_x[0], -np.inf), rows(on_u[1], on_x[1], np.inf)
    problem = Problem(hessian, weights["Q"], weights["R"], terminal, lower, upper, all_hold(checks))
    return problem, OrderedDict(checks)  # jit would sort a plain dict, but causes must come first.


def _stage(A: Array, B: Array, Q: Array, R: Array, S: Array | None) -> Stage:
    if S is None:
        return Stage(A, B, Q, jnp.zeros_like(B.T), R)
    return Stage(
        A=block_diag(A, jnp.zeros_like(S)),
        B=jnp.vstack([B, jnp.eye(len(S), dtype=S.dtype)]),
        Q=block_diag(Q, S),
        C=jnp.hstack([jnp.zeros_like(B.T), -S]),
        R=R + S,
    )
