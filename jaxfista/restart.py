"""When to drop the momentum and start a new run of FISTA."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxfista._base.input import Checks, as_count, as_scalar
from jaxfista._jax.node import Node, assign, replace, static
from jaxfista._jax.scalars import one_kernel
from jaxfista._jax.tree import select

__all__ = [
    "LCR",
    "Function",
    "Gradient",
    "Never",
    "OptimalValue",
    "Periodic",
    "Residual",
    "Run",
    "Scheme",
]


class Run(Node):
    r"""What a scheme may know after step $k$ of a run. Differences are free of cancellation.

    Attributes:
        k: The number of the step. The opening step $z^+$ is 0, and cannot end the run.
        value: $f(x_k)$.
        change: $f(x_k) - f(x_{k-1})$; for the opening step, $f(x_0) - f(z)$.
        offset: $f(x_k) - f(x_0)$.
        alignment: $\langle g(y_{k-1}), x_{k-1} - x_k \rangle$.
        residual: $\|g(y_{k-1})\|_*$.
    """

    k: Array
    value: Array
    change: Array
    offset: Array
    alignment: Array
    residual: Array


class Scheme(Node):
    """A restart scheme.

    To add one, subclass this, declare its numbers as fields and define `update`.

    Examples:
        >>> class ResidualFell(jf.restart.Scheme):
        ...     factor: float
        ...     def init(self, dtype):
        ...         return jnp.zeros((), dtype)
        ...     def update(self, opening, run):
        ...         opening = jnp.where(run.k == 0, run.residual, opening)
        ...         return run.residual < self.factor * opening, opening
        >>> h = jf.smooth.LeastSquares([[1, 0], [0, 1], [1, 1]], [1, 2, 3])
        >>> jf.solve(h, restart=ResidualFell(0.1)).x.round(3).tolist()
        [1.0, 2.0]
    """

    def init(self, dtype: Any) -> Any:
        """Return the scheme's memory, a pytree of arrays that lasts from run to run."""
        return ()

    def update(self, memory: Any, run: Run) -> tuple[Array, Any]:
        """Return whether the run ends at this step, and the new memory."""
        raise NotImplementedError

    def _checks(self) -> Checks:
        return []

    def _keep(self, accepted: Array, new: Any, old: Any) -> Any:
        """Return the memory to carry on with: a rejected step leaves no mark."""
        return select(accepted, new, old)

    def _resumed(self, memory: Any, dtype: Any) -> Any:
        """Return the memory to carry on with after something else has moved x."""
        return self.init(dtype)


class Never(Scheme):
    """Plain FISTA: one run."""

    def update(self, memory: Any, run: Run) -> tuple[Array, Any]:
        """Never end the run."""
        return jnp.bool_(False), memory


class Function(Scheme):
    r"""Restart when $f(x_k) \ge f(x_{k-1})$."""

    def update(self, memory: Any, run: Run) -> tuple[Array, Any]:
        """End the run if f did not fall."""
        return run.change >= 0, memory


class Gradient(Scheme):
    r"""Restart when $\langle g(y_{k-1}), x_{k-1} - x_k \rangle \le 0$."""

    def update(self, memory: Any, run: Run) -> tuple[Array, Any]:
        """End the run if the step went uphill."""
        return run.alignment <= 0, memory


class Residual(Scheme):
    r"""Restart when $\|g(y_k)\|_* \le \|g(y_0)\|_* / e$. It needs no value of $f$.

    The scheme is from GepocToolbox, by the authors of LCR.
    """

    def init(self, dtype: Any) -> Array:
        """Return room for the run's first residual."""
        return jnp.zeros((), dtype)

    def update(self, memory: Array, run: Run) -> tuple[Array, Array]:
        """End the run if the residual has fallen by e. Step 1 measures that of y₀."""
        first = jnp.where(run.k == 1, run.residual, memory)
        return run.residual <= first / math.e, first


class OptimalValue(Scheme):
    r"""Restart when $f(x_k) - f^* \le (f(x_0) - f^*) / e^2$, given the optimal value $f^*$."""

    f_star: Array

    def __init__(self, f_star: ArrayLike) -> None:
        assign(self, f_star=as_scalar(f_star, "f_star"))

    def update(self, memory: Any, run: Run) -> tuple[Array, Any]:
        """End the run if the gap has fallen by e²."""
        gap = run.value - jnp.asarray(self.f_star, run.value.dtype)
        return gap <= (gap - run.offset) / math.e**2, memory

    def _checks(self) -> Checks:
        return [("`f_star` must be finite.", jnp.isfinite(self.f_star))]


class Periodic(Scheme):
    r"""Restart when $k$ reaches `period`. For quadratic growth $\mu$, $2e/\sqrt\mu$ is best."""

    period: Array

    def __init__(self, period: ArrayLike) -> None:
        assign(self, period=as_scalar(period, "period"))

    def update(self, memory: Any, run: Run) -> tuple[Array, Any]:
        """End the run if it has lasted a period."""
        return run.k.astype(jnp.float32) >= jnp.asarray(self.period, jnp.float32), memory

    def _checks(self) -> Checks:
        return [("`period` must be at least 1.", jnp.asarray(self.period >= 1))]


class _LCRExit(Scheme):
    """LCR's exit test alone, on a ring of stored f(x_k) − f(x₀).

    Every value is kept up to k = 2·capacity. From there each doubling of k keeps `capacity` evenly
    spaced ones, and the test is made only when m is among them: the proof holds for any large m.
    """

    capacity: int = static()

    def init(self, dtype: Any) -> Array:
        return jnp.zeros(self.capacity, dtype)

    def update(self, memory: Array, run: Run) -> tuple[Array, Array]:
        stored, middle = self._exchange(memory, run)
        return self._holds(run.k, run.offset, middle), stored

    def _exchange(self, ring: Array, run: Run) -> tuple[Array, Array]:
        """Return the ring with step k's value in it, and what it held for step m."""
        middle = ring.at[self._slot((run.k >> 1) + 1)].get(mode="clip")
        return ring.at[self._slot(run.k)].set(run.offset, mode="drop"), middle

    def _holds(self, k: Array, offset: Array, middle: Array) -> Array:
        m = (k >> 1) + 1
        at_m = jnp.where(m == k, offset, middle)
        holds = (at_m - offset <= -at_m / math.e) & (offset <= 0)
        return holds & (self._slot(m) < self.capacity)

    def _slot(self, k: Array) -> Array:
        """Return where step k is kept, or `capacity` if it is not."""
        capacity = jnp.asarray(self.capacity, k.dtype)
        doublings = jnp.maximum(31 - jax.lax.clz(jax.lax.div(k, capacity)), 0)
        kept = k >> doublings
        return jnp.where(kept << doublings == k, jax.lax.rem(kept, capacity), capacity)


class _Memory(NamedTuple):
    stored: Array
    minimum: Array  # n_{j−1}
    opening: Array  # f(x₀) − f(r_{j−1})
    last_drop: Array  # f(r_{j−2}) − f(r_{j−1})


class _LCRMemory(Node):
    """The same fields, as a checkpoint that version 0.1.0 pickled names them."""

    stored: Array
    minimum: Array
    opening: Array
    last_drop: Array


class LCR(Scheme):
    r"""The scheme of Alamo, Krupa and Limon: linear convergence with no constant known.

    A run ends when $f(x_m) - f(x_k) \le (f(x_0) - f(x_m))/e$ and $f(x_k) \le f(x_0)$, with
    $m = \lfloor k/2 \rfloor + 1$, but not before a minimum length $n_j$ that doubles whenever
    progress falls short.

    Args:
        capacity: How many values of f to store. The test is made at every measured step of a run
            with up to four times as many, and at evenly spaced ones beyond. By default 2048 when
            the metric is given, 16 when one step in eight is measured, and otherwise 128.
    """

    capacity: int | None = static()

    def __init__(self, capacity: int | None = None) -> None:
        assign(self, capacity=None if capacity is None else as_count(capacity, "capacity"))
        if self._exit.capacity > 2**20:
            raise ValueError(f"`capacity` is limited to 2**20, but it is {capacity}.")

    def init(self, dtype: Any) -> _Memory:
        """Start with n₀ = 0, and no earlier fall of f to compare with."""
        zero = jnp.zeros((), dtype)
        return _Memory(self._exit.init(dtype), jnp.int32(0), zero, zero + jnp.inf)

    def update(self, memory: _Memory, run: Run) -> tuple[Array, _Memory]:
        """Apply the exit test and, if the run ends, the doubling rule."""
        stored, middle = self._exit._exchange(memory.stored, run)
        scalars = memory.minimum, memory.opening, memory.last_drop, run.k, run.change, run.offset
        ends, minimum, opening, last_drop = _lcr_rule(self._exit, middle, *scalars)
        return ends, type(memory)(stored, minimum, opening, last_drop)

    def _keep(self, accepted: Array, new: _Memory, old: _Memory) -> _Memory:
        # The next try overwrites the same slot, so the ring need not be copied.
        return select(accepted, new, type(old)(new.stored, old.minimum, old.opening, old.last_drop))

    def _resumed(self, memory: _Memory, dtype: Any) -> _Memory:
        # n_j reflects the conditioning, which stays. The last fall of f says nothing of the next.
        return self.init(dtype)._replace(minimum=memory.minimum)

    @property
    def _exit(self) -> _LCRExit:
        return _LCRExit(self.capacity or 128)


@one_kernel
def _lcr_rule(test: _LCRExit, middle: Array, *scalars: Array) -> tuple[Array, ...]:
    minimum, opening, last_drop, k, change, offset = scalars
    ends = test._holds(k, offset, middle) & (k >= jnp.maximum(minimum, 1))
    opening = jnp.where(k == 0, change, opening)
    drop = -(opening + offset)
    # n_j is the run's length, or twice n_{j−1} if f fell by over 1/e of its last fall.
    length = jnp.where(drop > last_drop / math.e, 2 * minimum, k)
    return ends, jnp.where(ends, length, minimum), opening, jnp.where(ends, drop, last_drop)


def _as_scheme(restart: Any) -> Scheme:
    """Accept a scheme."""
    if not isinstance(restart, Scheme):
        raise TypeError(
            f"`restart` must be a scheme such as restart.LCR() or restart.Never(), not {restart!r}."
        )
    return restart


def _with_capacity(scheme: Scheme, capacity: int) -> Scheme:
    """Give LCR this capacity, unless the user has chosen one."""
    unset = isinstance(scheme, LCR) and scheme.capacity is None
    return replace(scheme, capacity=capacity) if unset else scheme
