"""Cox's partial likelihood.

The rows are ordered by stratum, then from the latest time to the earliest, with the events of a tie
after its censored rows. So every risk set is a running sum. Each is kept relative to the largest
hazard in it, and can neither overflow nor vanish.
"""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.typing import ArrayLike

from jaxfista._base.input import Checks, as_labels, as_real, is_traced
from jaxfista._jax import tree
from jaxfista._jax.node import Node, assign, replace, static
from jaxfista._jax.tree import Tree
from jaxfista._linear import Matrix
from jaxfista._linear.recurrence import running_max, running_sum
from jaxfista.smooth import _remainders
from jaxfista.smooth._data import DataTerm
from jaxfista.smooth._oracle import Point
from jaxfista.smooth._rows import RowSum


class _Order(Node):
    """The order of the rows, and for each in that order, where its tie lies."""

    rows: Array
    continues: Array  # Whether it is in the stratum of the one before.
    first: Array  # event of its tie
    last: Array

    @classmethod
    def of(cls, time: Any, event: Any, strata: Any) -> Self:
        """Sort in NumPy if the values are known, so that no rounding makes a tie."""
        xp: Any = jnp if any(map(is_traced, (time, event, strata))) else np
        time, event, strata = map(xp.asarray, (time, event != 0, strata))
        rows = xp.lexsort((~event, time, strata))[::-1]

        def same(key: Any) -> Any:
            return xp.concatenate([xp.zeros(1, bool), key[rows][1:] == key[rows][:-1]])

        ties = xp.cumsum((~(same(strata) & same(time) & same(event))).astype(np.int32))
        first, last = xp.searchsorted(ties, ties), xp.searchsorted(ties, ties, "right") - 1
        rows, first, last = (a.astype(np.int32) for a in (rows, first, last))
        return cls(rows, same(strata), first, last)


class _Events(Node):
    """For each row in order, its term weight·log(risk), or zero."""

    weights: Array
    gone: Array  # the share of the tie's own hazards that Efron takes out of the risk


class _Fit(Node):
    """The cache of a point. Running sums are slow to compile, so they are taken once for each."""

    image: Array  # Ax
    value: Array
    expected: Array  # each row's share of the events


class _RiskSets(RowSum):
    loss: "Cox"

    couples_rows = True

    def at(self, x: Array) -> Point:
        return self._point(x, self.A.apply(x))

    def beyond(self, point: Point, stride: Point, beta: Array) -> Point:
        moved = tree.along(point, beta, stride)
        return self._point(moved.x, moved.cache.image)

    def value(self, point: Point) -> Array:
        return point.cache.value

    def divergence(self, point: Point, base: Point) -> Tree:
        change = optax.tree.sub(point.cache, base.cache)
        step = self.loss._used(change.image, 0)
        sums = tree.totals(self.slopes(base) * step, change.expected * step)
        return _remainders.of_any(point.cache.value, base.cache.value, *sums)

    def image(self, point: Point) -> Array:
        return super().image(Point(point.x, point.cache.image))

    def slopes(self, point: Point) -> Array:
        return point.cache.expected - self.loss._event_weights()

    def curvatures(self, point: Point) -> Array:
        # The Hessian in z is their diagonal, less a positive semidefinite matrix.
        return point.cache.expected

    def _point(self, x: Array, image: Array) -> Point:
        z = self.loss._used(super().image(Point(x, image)))
        (logs, rest), expected = jax.value_and_grad(self.loss._log_risks, has_aux=True)(z)
        return Point(x, _Fit(image, logs + rest, expected))


class Cox(DataTerm):
    r"""Minus the log partial likelihood of Cox's proportional hazards, over the number of rows.

    It has no intercept. The rows may be in any order.

    Args:
        A: As for [`LeastSquares`][jaxfista.smooth.LeastSquares], like the last three.
        time: The non-negative time of each row's event, or of its censoring.
        event: Whether each row has an event. At least one must.
        ties: `"efron"` or `"breslow"`. With weights, tied events share their mean weight.
        strata: A label for each row. Each stratum has a baseline hazard of its own.

    Examples:
        >>> h = jf.smooth.Cox([[1.0], [0.0], [1.0]], [1, 2, 3], [True, True, False])
        >>> print(f"{jf.solve(h).x[0]:.3f}")
        -0.347
    """

    time: Array
    _order: _Order
    _events: _Events | None
    ties: str = static()

    _centres, _is_entrywise = True, False
    _sum_of_rows = _RiskSets
    _traits = DataTerm._traits._replace(linear_cache=False)

    def __init__(
        self,
        A: Any,
        time: ArrayLike,
        event: ArrayLike,
        *,
        ties: str = "efron",
        strata: ArrayLike | None = None,
        offset: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
        reduction: str = "mean",
    ) -> None:
        if ties not in ("efron", "breslow"):
            raise ValueError(f'`ties` must be "efron" or "breslow", not {ties!r}.')
        self._assign(A, as_real(event, "event"), "event", offset, sample_weight, False, reduction)
        time, labels = as_real(time, "time"), _numbered(strata, len(self.target))
        for name, value in {"event": self.target, "time": time, "strata": labels}.items():
            if np.shape(value) != self.target.shape[:1]:
                raise ValueError(
                    f"`{name}` must have one entry for each row of A, not shape {np.shape(value)}."
                )
        order = _Order.of(time, self.target, labels)
        assign(self, time=time, ties=ties, _order=order, _events=None)

    def _fitted(self, x: Tree) -> Self:
        term = replace(DataTerm._fitted(replace(self, _order=None), x), _order=self._order)
        if isinstance(term.A, Matrix):  # No constant matters, but a column's mean costs steps.
            term = replace(term, A=term.A.less_means(jax.lax.stop_gradient(term._shares())))
        return term._with_events()

    def _times(self, factor: Array) -> Self:
        return replace(self, _factor=factor)._with_events()

    def _with_events(self) -> Self:
        order, weights = self._order, self._event_weights()[self._order.rows]
        gone = jnp.zeros_like(weights)
        if self.ties == "efron":
            counted = (weights != 0).astype(jnp.int32)
            earlier = jnp.cumsum(counted) - counted
            count = jnp.maximum((earlier + counted)[order.last] - earlier[order.first], 1)
            gone = (earlier - earlier[order.first]).astype(gone.dtype) / count.astype(gone.dtype)
            total = jnp.zeros_like(weights).at[order.last].add(weights)[order.last]
            weights = jnp.where(weights != 0, total / count.astype(gone.dtype), 0)
        return replace(self, _events=_Events(weights, gone))

    def _mean(self, z: Array) -> Array:
        return jnp.exp(z)

    def _classes(self) -> list[Array]:
        return [self.target != 0]

    def _event_weights(self) -> Array:
        return self._weights() * self._used(self.target, 0)

    def _checks(self, x: Tree) -> Checks:
        time, event = self._used(self.time), self._used(self.target, 0)
        return [
            *super()._checks(x),
            ("`time` must be non-negative, and not NaN.", jnp.all(time >= 0)),
            ("`event` must hold booleans, or 0 and 1.", jnp.all((event == 0) | (event == 1))),
            ("`event` must be true for some row that has a weight.", jnp.any(event != 0)),
        ]

    def _log_risks(self, z: Array) -> tuple[Array, Array]:
        """Return the weighted sum of the logarithms of the risks over exp(top), and of the tops."""
        order, events = self._order, self._events
        assert events is not None
        lowest, z = jnp.finfo(z.dtype).min, z[order.rows]
        weights = jnp.ones_like(z) if self.sample_weight is None else self.sample_weight[order.rows]
        top = running_max(jnp.where(weights == 0, lowest, z), order.continues)
        decays = jnp.where(order.continues, jnp.exp(jnp.roll(top, 1) - top), 0)
        hazards = weights * jnp.exp(jnp.where(weights == 0, 0, z - top))
        risks = running_sum(hazards, decays)

        first, last = order.first, order.last
        rescaled = jnp.exp(jnp.where(order.continues[first], top[first - 1] - top[last], -jnp.inf))
        risks = (1 - events.gone) * risks[last] + events.gone * rescaled * risks[first - 1]
        used, own = events.weights != 0, self._event_weights()[order.rows]
        logs = events.weights * jnp.log(jnp.where(used, risks, 1))
        return jnp.sum(logs), jnp.sum(own * jnp.where(used, top[last] - z, 0))


def _numbered(strata: Any, count: int) -> Any:
    """Return labels that can be sorted and compared."""
    if strata is None or is_traced(strata):
        return np.zeros(count, np.int32) if strata is None else strata
    return as_labels(strata, "strata")
