"""A Python function as a pytree: its program is the structure, its captured arrays the leaves.

`jax.closure_convert` hoists only tracers and returns a new function every time. Here every
captured array is hoisted and programs that are provably equal compare equal, so a fresh lambda
over fresh data finds the solver already compiled. Any other program enters no cache.
"""

import functools
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
from jax.extend import core
from jax.extend.core.primitives import psum_p

from jaxfista._jax import jaxprs
from jaxfista._jax.context import in_solver_context
from jaxfista._jax.hoisting import contents, hoisted, snapshot
from jaxfista._jax.leaves import hide, reveal
from jaxfista._jax.node import Node, replace, static
from jaxfista._jax.precision import at_precision, full_precision
from jaxfista._jax.sealing import Opaque, sealed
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
        arguments, structure = flatten((inputs, hide(jax.tree.map(contents, self.args))))

        # A new function each time: JAX would otherwise reuse the values of an earlier trace.
        @full_precision
        def flat(*leaves: Any) -> Any:
            given, args = structure.unflatten(leaves)
            return replace(self, args=args)(*given)

        closed, shapes = jax.make_jaxpr(flat, return_shape=True)(*arguments)
        _refuse_checks(closed)
        closed = hoisted(closed, arguments, len(jax.tree.leaves(inputs)))
        output = jax.tree.structure(shapes)
        try:
            closed, key = full_precision(sealed)(closed)
            key = key, jax.tree.structure(inputs), output, explicit_axes()
            program = _canonical(TracedFunction(key, output))
        except Opaque:
            program = TracedFunction(None, output)
        # The structure of `args` is left behind too, since it may hold any Python object.
        args = tuple(arguments[len(jax.tree.leaves(inputs)) :])
        captured = tuple(map(snapshot, closed.consts))
        if program.jaxpr is None:
            # Traced once more, so that the cached program holds no data and no tracer.
            precise = at_precision(jaxprs.with_own_literals(closed), jax.lax.Precision.HIGHEST)
            evaluate = functools.partial(jax.core.eval_jaxpr, precise.jaxpr)
            program.jaxpr = jax.make_jaxpr(evaluate)(captured, *arguments)
        return replace(self, fn=program, args=((args, captured),), reveals=False)


def _refuse_checks(jaxpr: Any) -> None:
    """Explain that `checkify` cannot see into the rule by which a solve is batched."""
    if any(e.primitive.name == "check" and not e.params["debug"] for e in jaxprs.equations(jaxpr)):
        raise ValueError(
            "A function in `smooth` or `penalty` calls checkify.check, which cannot report from "
            "inside a solve. Pass lambda x: checkify.checkify(fn)(x)[1], which leaves the checks "
            "out, and call checkify.checkify(fn)(sol.x) to apply them to the solution."
        )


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

    @property
    def only_sums_scalars(self) -> bool:
        """Whether every collective is a sum of single numbers."""
        return all(
            eqn.primitive is psum_p
            and all(getattr(v.aval, "shape", None) == () for v in eqn.outvars)
            for eqn in jaxprs.equations(self.jaxpr)
            if jaxprs.axis_names(eqn.effects) and not jaxprs.inner_jaxprs(eqn)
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


def compiled(fn: Callable[..., T]) -> Callable[..., T]:
    """Like `jax.jit`, but a call with an opaque program leaves nothing in the cache of `fn`."""
    shared = jax.jit(fn)

    @functools.wraps(fn)
    def call(*args: Tree) -> T:
        if is_transparent(args):
            return shared(*args)
        leaves, structure = flatten(args)
        return jax.jit(lambda *leaves: fn(*structure.unflatten(leaves)))(*leaves)

    return call


def jit(fn: Callable[..., T]) -> Callable[..., T]:
    """Compile a whole program of the solver."""
    return in_solver_context(compiled(fn))
