"""`mpc.linear`: check the shapes of a plant, its costs and its bounds."""

from typing import Any, Literal

import numpy as np
from jax.typing import ArrayLike

from jaxfista._base.input import as_count, as_real, as_scalar, is_traced, refuse_invalid
from jaxfista._base.labels import labels_of, require_aligned
from jaxfista.mpc._problem import Arguments, Problem, Rows, factorised

_LONGEST, _MOST_NUMBERS = 100_000, 10**8

_Optional = ArrayLike | None


def linear(
    A: ArrayLike,
    B: ArrayLike,
    Q: ArrayLike,
    R: ArrayLike,
    horizon: int,
    *,
    terminal: ArrayLike | Literal["riccati"] | None = None,
    u_bounds: tuple[_Optional, _Optional] | None = None,
    x_bounds: tuple[_Optional, _Optional] | None = None,
    rate_weight: ArrayLike | None = None,
    drift: ArrayLike | None = None,
    constraints: tuple[_Optional, _Optional, _Optional, _Optional] | None = None,
    soft: ArrayLike | None = None,
) -> Problem:
    r"""Set up the control of $x_{k+1} = A_k x_k + B_k u_k + c_k$ over $N$ = `horizon` inputs.

    The cost is

    $$\sum_{k=0}^{N-1} \left( \|x_k - r_k\|_{Q_k}^2 + \|u_k - v_k\|_{R_k}^2
    + \|u_k - u_{k-1}\|_{S_k}^2 \right) + \|x_N - r_N\|_T^2 .$$

    Every matrix but $T$ is the same at each step, or has a leading axis over $k = 0 \dots N-1$.
    Each weight is symmetric and positive semidefinite, or a scalar for that multiple of the
    identity. Together they must determine the inputs, as a definite $R + S$ always does.

    Args:
        A: The n × n state matrix.
        B: The n × m input matrix.
        Q: The state weight.
        R: The input weight.
        horizon: How many inputs to plan: at most 100,000, and at most $10^8/(n + 2m)^2$.
        terminal: $T$. By default the last Q. `"riccati"` gives the cost of the unconstrained
            infinite horizon with the last step's matrices and no drift, which needs a definite
            $R + S$.
        u_bounds: `(lower, upper)` on $u_0 \dots u_{N-1}$. Each is None, a scalar, a vector or one
            row for each step, and may be infinite.
        x_bounds: The same on $x_1 \dots x_N$.
        rate_weight: $S$, the weight on changes of the input.
        drift: $c$: a vector, or one row for each step.
        constraints: `(C, D, lower, upper)`, for lower ≤ $C_k x_k + D_k u_k$ ≤ upper at
            $k = 0 \dots N-1$. One of the matrices may be None, and the bounds are as above.
        soft: With a number, `x_bounds` and `constraints` may be broken, and each violation adds
            that many times its size to the cost. `u_bounds` stay hard.
    """
    named: dict[str, Any] = {
        "A": A,
        "B": B,
        "Q": Q,
        "R": R,
        "terminal": terminal,
        "rate_weight": rate_weight,
    }
    named |= {"u_bounds": u_bounds, "x_bounds": x_bounds, "drift": drift}
    require_aligned(labels_of(named | {"constraints": constraints}))
    A, B, horizon = as_real(A, "A"), as_real(B, "B"), as_count(horizon, "horizon")
    if np.ndim(B) not in (2, 3) or 0 in B.shape or np.shape(A)[-2:] != 2 * B.shape[-2:-1]:
        raise ValueError(f"`A` must be n × n and `B` n × m, not {np.shape(A)} and {np.shape(B)}.")
    n, m = B.shape[-2:]
    longest = min(_LONGEST, _MOST_NUMBERS // (n + 2 * m) ** 2)
    if horizon > longest:
        raise ValueError(f"`horizon` is {horizon:,}, but the limit for this plant is {longest:,}.")
    if isinstance(terminal, str) and terminal != "riccati":
        raise ValueError(f'`terminal` must be a matrix, "riccati" or None, not {terminal!r}.')

    weights = {"Q": _weight(Q, "Q", n, horizon), "R": _weight(R, "R", m, horizon)}
    if rate_weight is not None:
        weights["rate_weight"] = _weight(rate_weight, "rate_weight", m, horizon)
    if terminal is None:
        weights["terminal"] = weights["Q"][-1] if np.ndim(weights["Q"]) == 3 else weights["Q"]
    elif not isinstance(terminal, str):
        weights["terminal"] = _weight(terminal, "terminal", n)
    on_u = _bounds(u_bounds, "u_bounds", horizon, m)
    on_x = _bounds(x_bounds, "x_bounds", horizon, n)
    given = Arguments(
        A=_matrix(A, "`A`", horizon, n, n),
        B=_matrix(B, "`B`", horizon, n, m),
        drift=per_step(0.0 if drift is None else drift, "drift", horizon, n),
        weights=weights,
        u_bounds=on_u,
        x_bounds=on_x,
        constraints=None if constraints is None else _constraints(constraints, horizon, n, m),
        soft=None if soft is None else as_scalar(soft, "soft"),
        horizon=horizon,
        rows=Rows(m if _bounded(on_u, m) else 0, _bounded(on_x, n)),
    )
    problem, checks = factorised(given)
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


def _matrix(value: Any, name: str, horizon: int, *shape: int) -> Any:
    if np.shape(value) not in (shape, (horizon, *shape)):
        raise ValueError(
            f"{name} must have shape {shape}, or {(horizon, *shape)} for one a step, "
            f"not {np.shape(value)}."
        )
    return value


def _weight(value: Any, name: str, size: int, *steps: int) -> Any:
    value, shapes = as_real(value, name), dict.fromkeys([(size, size), (*steps, size, size)])
    if np.shape(value) not in ((), *shapes):
        raise ValueError(
            f"`{name}` must be a scalar or of shape {' or '.join(map(str, shapes))}, "
            f"not {np.shape(value)}. Use jnp.diag for a diagonal."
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


def _constraints(given: Any, horizon: int, n: int, m: int) -> tuple[Any, Any, Any, Any]:
    if not isinstance(given, tuple | list) or len(given) != 4:
        raise TypeError("`constraints` must be (C, D, lower, upper).")
    C, D = (None if a is None else as_real(a, "constraints") for a in given[:2])
    shape: Any = getattr(D if C is None else C, "shape", ())
    if len(shape) < 2:
        raise ValueError("`constraints` needs a matrix C or D, with a row for each constraint.")
    count = shape[-2]
    C, D = (
        np.zeros((count, size), np.float32)
        if a is None
        else _matrix(a, f"The {name} of `constraints`", horizon, count, size)
        for a, name, size in ((C, "C", n), (D, "D", m))
    )
    return C, D, *_bounds(given[2:], "constraints", horizon, count)


def _bounded(pair: tuple[Any, Any], size: int) -> tuple[int, ...]:
    """Return the columns that may have a finite bound. The others need no multiplier."""
    if any(map(is_traced, pair)):
        return tuple(range(size))
    lower, upper = (np.isfinite(np.atleast_2d(np.asarray(end))) for end in pair)
    return tuple(np.flatnonzero((lower | upper | np.zeros(size, bool)).any(axis=0)).tolist())
