"""A plant with its costs and bounds, factorised once."""

from collections import OrderedDict
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfista._base.input import Checks, all_hold, cast, working_dtype
from jaxfista._jax import tree
from jaxfista._jax.differentiated import is_differentiated
from jaxfista._jax.masking import masked
from jaxfista._jax.node import Node, replace, static
from jaxfista._jax.precision import full_precision
from jaxfista._linear.factor import is_semidefinite, is_symmetric
from jaxfista._programs.dual import Dual
from jaxfista._programs.program import Bounds
from jaxfista.mpc._plant import Plant, blur, spreads, variances
from jaxfista.mpc._riccati import Stage, each, factorise
from jaxfista.mpc._staged import Staged
from jaxfista.mpc._terminal import infinite_horizon
from jaxfista.prox._piecewise import box_checks


class Arguments(Node):
    """What `mpc.linear` was given, with the right shapes. Bounds are pairs."""

    A: Array
    B: Array
    drift: Array
    weights: dict[str, Array]
    u_bounds: tuple[Array, Array]
    x_bounds: tuple[Array, Array]
    constraints: tuple[Array, Array, Array, Array] | None
    soft: Array | None
    horizon: int = static()
    rows: "Rows"


class Rows(Node):
    """What has bounds at step k, in order: u_k, some entries of x_{k+1}, and Cs_k + Du_k."""

    inputs: int = static()  # all of them, or none
    states: tuple[int, ...] = static()
    C: Array | None = None
    D: Array | None = None

    def of(self, s: Array, u: Array, following: Array) -> Array:
        """Return the rows of every step, from s_k, u_k and s_{k+1}."""
        parts = [u[:, : self.inputs], following[:, np.asarray(self.states, np.int32)]]
        if self.C is not None and self.D is not None:
            parts.append(each(self.C, s) + each(self.D, u))
        return jnp.concatenate(parts, axis=1)


class Problem(Node):
    """A factorised MPC problem: a pytree to pass to [`mpc.solve`][jaxfista.mpc.solve].

    Its contents are private.
    """

    # With a rate weight, the state s is x followed by the previous input.
    _plant: Plant
    _Q: Array
    _R: Array
    _S: Array | None
    _terminal: Array  # on s
    _to_go: Array  # the cost from each s_{k+1} on
    _rows: Rows
    _bounds: Bounds  # one row for each step
    _lengths: Array  # how far a unit of whitened input can move each row
    _dual: Dual | None  # for rows divided by their lengths
    _blur: Array  # the relative error of a plan that rounding alone would cause
    _valid: Array

    def _at_rest(self, s: Array) -> Array:
        """Return the rows of a plant that stays at s with no input."""
        states = jnp.broadcast_to(s, self._plant.drift.shape)
        return self._rows.of(states, jnp.zeros_like(self._R[:, 0]), states)

    def _seen_from(self, origin: Array) -> Self:
        """Return the problem in the states' distance from `origin`."""
        plant, identity = self._plant, jnp.eye(len(origin), dtype=origin.dtype)
        plant = replace(plant, drift=plant.drift + tree.matmul(plant.A - identity[None], origin))
        return replace(self, _plant=plant, _bounds=self._bounds.shifted(self._at_rest(origin)))

    def _cost(
        self, states: Array, inputs: Array, u_prev: Array, refs: tuple[Array, Array]
    ) -> Array:
        """Return the user's cost of s₀ … s_N and the inputs, given references for every step."""
        (x_ref, u_ref), n = refs, self._Q.shape[1]
        last = states[-1:] - jnp.hstack([x_ref[-1:], u_ref[-1:]])[:, : states.shape[1]]
        errors = [states[:-1, :n] - x_ref[:-1], inputs - u_ref, last]
        errors.append(inputs - jnp.concatenate([u_prev[None], inputs[:-1]]))
        weights = self._Q, self._R, self._terminal[None], self._S
        pairs = zip(weights, errors, strict=True)
        cost = sum(jnp.sum(error * each(w, error)) for w, error in pairs if w is not None)
        if (ceiling := self._bounds.ceiling) is None:
            return jnp.asarray(cost)
        rows = self._rows.of(states[:-1], inputs, states[1:])
        excess = rows - jnp.clip(rows, self._bounds.lower, self._bounds.upper)
        return cost + 2 * jnp.sum(tree.finite_part(ceiling) * jnp.sign(excess) * excess)

    def _layout(self) -> tuple[Any, tuple[int, int]]:
        """Return where the rows lie among all that could have bounds, and the shape of those.

        Which have bounds is not known under `jit`, so a plan keeps a price for every one.
        """
        (horizon, n), m, rows = self._Q.shape[:2], self._R.shape[1], self._rows
        width = m + n + (0 if rows.C is None else rows.C.shape[1])
        columns = [*range(rows.inputs), *(m + i for i in rows.states), *range(m + n, width)]
        return np.asarray(columns, np.int32), (horizon, width)


@jax.jit
@full_precision
def factorised(given: Arguments) -> tuple[Problem, dict[str, Array | bool]]:
    """Return the problem, and whether each thing that must hold of it does."""
    matrices = given.A, given.B, given.weights, (given.constraints or ())[:2]
    given, (n, m) = cast(given, working_dtype(matrices)), given.B.shape[-2:]
    weights = {
        name: w if w.ndim else w * jnp.eye(n if name in ("Q", "terminal") else m, dtype=w.dtype)
        for name, w in given.weights.items()
    }
    checks = _checks(given, weights)
    weights = {name: (w + w.mT) / 2 for name, w in weights.items()}

    def along(a: Array, *shape: int) -> Array:
        return jnp.broadcast_to(a, (given.horizon, *shape))

    def regulated(A: Array, B: Array, weights: dict[str, Array]) -> tuple[Any, ...]:
        Q, R = along(weights["Q"], n, n), along(weights["R"], m, m)
        S = along(weights["rate_weight"], m, m) if "rate_weight" in weights else None
        stages = _stages(along(A, n, n), along(B, n, m), Q, R, S)
        if "terminal" in weights:
            terminal = jnp.pad(weights["terminal"], (0, stages.A.shape[1] - n))
        else:
            terminal = infinite_horizon(jax.tree.map(lambda a: a[-1], stages))
        return *factorise(stages, terminal), stages, (Q, R, S, terminal)

    # A derivative needs to know beforehand which members of a batch will fail.
    data = given.A, given.B, weights
    sound = tree.every(jnp.isfinite, regulated(*jax.lax.stop_gradient(data))[0])
    sound |= ~is_differentiated(data)
    regulator, to_go, stages, (Q, R, S, terminal) = regulated(*masked(sound, data))
    extra = stages.A.shape[1] - n
    message = (
        "The weights together must determine the inputs: make `R` or `rate_weight` positive "
        'definite. With terminal="riccati", the plant must also be stabilisable.'
    )
    checks.append((message, sound & tree.every(jnp.isfinite, regulator)))
    drift = jnp.pad(along(tree.finite_part(given.drift), n), ((0, 0), (0, extra)))
    spread, amplification = spreads(jax.lax.stop_gradient(regulator))
    plant = Plant(stages.A, stages.B, drift, regulator, amplification)

    rows, pairs = given.rows, zip(given.u_bounds, given.x_bounds, strict=True)
    lower, upper = (rows.of(drift, along(on_u, m), along(on_x, n)) for on_u, on_x in pairs)
    if given.constraints is not None:
        (C, D), (low, high) = tree.finite_part(given.constraints[:2]), given.constraints[2:]
        count = C.shape[-2]
        C = jnp.pad(along(C, count, n), ((0, 0), (0, 0), (0, extra)))
        rows = Rows(rows.inputs, rows.states, C, along(D, count, m))
        lower, upper = (jnp.hstack([a, along(b, count)]) for a, b in ((lower, low), (upper, high)))
    ceiling = None
    if given.soft is not None:  # The solver's cost is half of the user's.
        ceiling = jnp.full_like(lower, given.soft / 2).at[:, : rows.inputs].set(jnp.inf)

    lengths, dual = _response(plant, rows, spread) if lower.size else (lower, None)
    bounds, error = Bounds(lower, upper, ceiling), blur(regulator, spread, to_go)
    problem = Problem(
        plant, Q, R, S, terminal, to_go, rows, bounds, lengths, dual, error, all_hold(checks)
    )
    return problem, OrderedDict(checks)  # jit would sort a plain dict, but causes must come first.


def _checks(given: Arguments, weights: dict[str, Array]) -> Checks:
    pairs = {"u_bounds": given.u_bounds, "x_bounds": given.x_bounds}
    finite = {"`A` and `B`": (given.A, given.B), "`drift`": given.drift}
    if given.constraints is not None:
        finite["The matrices of `constraints`"] = given.constraints[:2]
        pairs["constraints"] = given.constraints[2:]
    checks: Checks = [
        (f"{name} must be finite.", tree.every(jnp.isfinite, a)) for name, a in finite.items()
    ]
    for name, (lower, upper) in pairs.items():
        lower, upper = jnp.broadcast_arrays(lower, upper)
        checks += box_checks(lower, upper, f"the lower of `{name}` must not exceed the upper")
    for name, weight in weights.items():
        stack = jax.lax.stop_gradient(weight).reshape(-1, *weight.shape[-2:])
        convex = jnp.all(jax.vmap(lambda w: is_symmetric(w) & is_semidefinite(w))(stack))
        checks.append((f"`{name}` must be symmetric and positive semidefinite.", convex))
    if given.soft is not None:
        checks.append(("`soft` must be non-negative, or None.", given.soft >= 0))
    return checks


def _stages(A: Array, B: Array, Q: Array, R: Array, S: Array | None) -> Stage:
    if S is None:
        return Stage(A, B, Q, jnp.zeros_like(B.mT), R)
    zeros, identity = jnp.zeros_like(B), jnp.eye(B.shape[2], dtype=S.dtype)
    return Stage(
        A=jnp.block([[A, zeros], [zeros.mT, jnp.zeros_like(S)]]),
        B=jnp.block([[B], [jnp.broadcast_to(identity, S.shape)]]),
        Q=jnp.block([[Q, zeros], [zeros.mT, S]]),
        C=jnp.block([zeros.mT, -S]),
        R=R + S,
    )


def _response(plant: Plant, rows: Rows, spread: Array) -> tuple[Array, Dual]:
    """Return the length of each row as a function of the whitened inputs, and the dual."""
    regulator, of_columns = plant.regulator, jax.vmap(rows.of, 2, 2)
    identity = jnp.broadcast_to(jnp.eye(spread.shape[1], dtype=spread.dtype), spread.shape)
    C = of_columns(identity, -regulator.gain, regulator.closed)
    D = of_columns(jnp.zeros_like(regulator.steer), regulator.root, regulator.steer)
    lengths = jnp.sqrt(jnp.maximum(jax.lax.stop_gradient(variances(C, D, spread)), 0))
    units = 1 / jnp.where(lengths > 0, lengths, 1)[..., None]
    staged = Staged(regulator.closed, regulator.steer, units * C, units * D)
    return lengths, Dual.of(staged.at_its_fastest(), lengths.ravel())
