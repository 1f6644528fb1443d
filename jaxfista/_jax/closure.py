"""A Python function as a pytree: its program is the structure, its captured arrays the leaves.

`jax.closure_convert` hoists only tracers and returns a new function every time. Here every
captured array is hoisted and programs that are provably equal compare equal, so a fresh lambda
over fresh data finds the solver already compiled. Any other program enters no cache.
"""

import functools
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
import numpy as np
from jax.extend import core

from jaxfista._jax import jaxprs
from jaxfista._jax.leaves import hide, reveal
from jaxfista._jax.node import Node, replace, static
from jaxfista._jax.precision import full_precision
from jaxfista._jax.sharding import as_traced, explicit_axes, is_checked
from jaxfista._jax.tree import Tree, flatten, nodes_of

T = TypeVar("T")


class Closure(Node):
    """The function `fn(*inputs, *args)`, with `args` as leaves."""

    fn: Callable[..., Any] = static()
    args: tuple[Any, ...] = ()
    # Whether `fn` sees the leaves of x that are not arrays. A prox, which maps over x, must not.
    reveals: bool = static(default=True)

    def __call__(self, *inputs: Tree) -> Any:
        return self.fn(*(reveal(inputs) if self.reveals else inputs), *reveal(self.args))

    def traced(self, *inputs: Tree) -> "Closure":
        """Return the same function, for inputs like these, with nothing left captured."""
        if isinstance(self.fn, TracedFunction):
            return self
        arguments, structure = flatten((inputs, hide(self.args)))

        # A new function each time: JAX would otherwise reuse the values of an earlier trace.
        @full_precision
        def flat(*leaves: Any) -> Any:
            given, args = structure.unflatten(leaves)
            return replace(self, args=args)(*given)

        closed, shapes = jax.make_jaxpr(flat, return_shape=True)(*arguments)
        jaxprs.refuse_checks(closed.jaxpr)
        closed = jaxprs.opened(closed, arguments, len(jax.tree.leaves(inputs)))
        output = jax.tree.structure(shapes)
        try:
            key = (
                jaxprs.fingerprint(closed.jaxpr),
                jax.tree.structure(inputs),
                output,
                explicit_axes(),
            )
            program = _canonical(TracedFunction(key, output))
        except jaxprs.Opaque:
            program = TracedFunction(None, output)
        # The structure of `args` is left behind too, since it may hold any Python object.
        args = tuple(arguments[len(jax.tree.leaves(inputs)) :])
        captured = tuple(np.asarray(c) if isinstance(c, np.ndarray) else c for c in closed.consts)
        if program.jaxpr is None:
            # Traced once more, so that the cached program holds no data and no tracer.
            evaluate = functools.partial(jax.core.eval_jaxpr, closed.jaxpr)
            program.jaxpr = jax.make_jaxpr(evaluate)(captured, *arguments)
        return replace(self, fn=program, args=((args, captured),), reveals=False)


class TracedFunction:
    """A jaxpr that equals any other with the same key. With no key, it equals only itself."""

    def __init__(self, key: Hashable, output: Any) -> None:
        self.key, self.hash, self.output = key, hash(key), output
        self.jaxpr: Any = None
        self.explicit_axes = explicit_axes()

    def __hash__(self) -> int:
        return self.hash

    def __eq__(self, other: object) -> bool:
        return self is other or (
            isinstance(other, TracedFunction) and self.key is not None and self.key == other.key
        )

    def __call__(self, *arguments: Any) -> Any:
        *inputs, (args, captured) = arguments
        leaves = jax.tree.leaves((captured, inputs, args))
        run = as_traced(core.jaxpr_as_fun(self.jaxpr), self.explicit_axes, self.jaxpr.in_avals)
        return self.output.unflatten(run(*leaves))

    def uses(self, *primitives: str) -> bool:
        """Say whether the name of some equation holds one of these."""
        names = {eqn.primitive.name for eqn in jaxprs.equations(self.jaxpr)}
        return any(primitive in name for primitive in primitives for name in names)

    @property
    def only_sums_scalars(self) -> bool:
        """Whether every collective is a sum of single numbers."""
        return all(
            eqn.primitive.name == "psum" and not any(var.aval.shape for var in eqn.outvars)
            for eqn in jaxprs.equations(self.jaxpr)
            if jaxprs.axis_names(eqn.effects)
            and not any(hasattr(v, "eqns") for v in eqn.params.values())
        )

    @functools.cached_property
    def unchecked_axes(self) -> tuple[Hashable, ...]:
        """The axes that it communicates over, and for which JAX does not track what varies."""
        names = jaxprs.axis_names(self.jaxpr.effects)
        return tuple(name for name in names if not is_checked(name))


@functools.lru_cache(maxsize=256)
def _canonical(program: TracedFunction) -> TracedFunction:
    return program


def programs(tree: Tree) -> list[TracedFunction]:
    """Return the traced functions in a tree."""
    return [node.fn for node in nodes_of(Closure, tree) if isinstance(node.fn, TracedFunction)]


def is_transparent(tree: Tree) -> bool:
    """Say whether the equations of its traced functions show all that they do."""
    return all(program.key is not None for program in programs(tree))


def jit(fn: Callable[..., T]) -> Callable[..., T]:
    """Like `jax.jit`, at full precision. A call with an opaque program is compiled on its own."""
    precise = full_precision(fn)
    shared = jax.jit(precise)

    @functools.wraps(fn)
    def call(*args: Tree) -> T:
        if is_transparent(args):
            return shared(*args)
        leaves, structure = flatten(args)
        return jax.jit(lambda *leaves: precise(*structure.unflatten(leaves)))(*leaves)

    return call
