"""The solver's own decisions, each compiled as one kernel.

On a CPU, XLA makes a kernel of nearly every scalar that is read twice, and each takes as long to
compile as one on a large array. Its only kernel with several results is a reduction of several
arrays, so a function of scalars is run as the combiner of such a reduction.
"""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np
from jax import lax

from jaxfista._jax.tree import flatten

P = ParamSpec("P")
T = TypeVar("T")


def one_kernel(fn: Callable[P, T]) -> Callable[P, T]:
    """Mark a function from trees of scalars to others. It has no derivative, and no user's code."""

    # Under XLA's preset for fast compilation, a combiner may hold no call.
    @functools.partial(jax.jit, inline=True)
    def plain(*args: Any) -> Any:
        with jax.disable_jit():
            return fn(*args)  # type: ignore[call-arg]

    def as_reduction(*args: Any) -> Any:
        (inputs, given), (outputs, returned) = flatten(args), flatten(plain.eval_shape(*args))
        count = len(inputs)  # JAX keeps the combiner, which must hold no tracer.

        def combine(one: list[Any], other: list[Any]) -> list[Any]:
            # A flag tells the inputs from the initial zeros, so the reduction's order is free.
            values = [lax.select(one[0], one[i], other[i]) for i in range(1, 1 + count)]
            return [one[0] | other[0], *values, *jax.tree.leaves(plain(*given.unflatten(values)))]

        zeros = [np.zeros((), a.dtype) for a in (*inputs, *outputs)]
        pairs = [lax.broadcast(a, [2]) for a in (np.True_, *inputs, *zeros[count:])]
        # The barriers keep XLA from folding the reduction, which is slow, or dropping a result.
        results = lax.reduce(pairs, [lax.optimization_barrier(np.False_), *zeros], combine, [0])
        return returned.unflatten(lax.optimization_barrier(results)[1 + count :])

    @jax.jit
    def by_platform(*args: Any) -> Any:
        # A combiner can neither vary across devices nor hold constants that JAX has folded.
        folds = not isinstance(jax.device_put(0), jax.core.Tracer)
        if folds or not jax.sharding.get_abstract_mesh().empty:
            return plain(*args)
        return lax.platform_dependent(*args, cpu=as_reduction, default=plain)

    return functools.wraps(fn)(lambda *args: by_platform(*lax.stop_gradient(args)))  # type: ignore[return-value]
