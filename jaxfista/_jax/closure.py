"""A Python function as a pytree: its program is the structure, its captured arrays the leaves.

`jax.closure_convert` hoists only tracers and returns a new function every time. Here every
captured array is hoisted and equal programs compare equal, so a fresh lambda over fresh data
finds the solver already compiled.
"""

import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
from jax.extend import core

from jaxfista._jax.node import Node, replace, static
from jaxfista._jax.tree import Tree, flatten


class Closure(Node):
    """The function `fn(*inputs, *args)`, with `args` as leaves."""

    fn: Callable[..., Any] = static()
    args: tuple[Any, ...] = ()

    def __call__(self, *inputs: Tree) -> Any:
        return self.fn(*inputs, *self.args)

    def traced(self, *inputs: Tree) -> "Closure":
        """Return the same function, for inputs like these, with nothing left captured."""
        if isinstance(self.fn, _Program):
            return self
        arguments, structure = flatten((inputs, self.args))

        # A new function each time: JAX would otherwise reuse the values of an earlier trace.
        def flat(*leaves: Any) -> Any:
            given, args = structure.unflatten(leaves)
            return self.fn(*given, *args)

        closed, shapes = jax.make_jaxpr(flat, return_shape=True)(*arguments)
        output = jax.tree.structure(shapes)
        program = _canonical(_Program((_fingerprint(closed.jaxpr), structure, output), output))
        captured = tuple(np.asarray(c) if isinstance(c, np.ndarray) else c for c in closed.consts)
        if program.jaxpr is None:
            # Traced once more, so that the cached program holds no data and no tracer.
            evaluate = functools.partial(jax.core.eval_jaxpr, closed.jaxpr)
            program.jaxpr = jax.make_jaxpr(evaluate)(captured, *arguments)
        return replace(self, fn=program, args=((self.args, captured),))


class _Program:
    """A jaxpr that equals any other with the same fingerprint."""

    def __init__(self, key: Hashable, output: Any) -> None:
        self.key, self.hash, self.output = key, hash(key), output
        self.jaxpr: Any = None

    def __hash__(self) -> int:
        return self.hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Program) and self.key == other.key

    def __call__(self, *arguments: Any) -> Any:
        *inputs, (args, captured) = arguments
        leaves = jax.tree.leaves((captured, inputs, args))
        return self.output.unflatten(core.jaxpr_as_fun(self.jaxpr)(*leaves))


@functools.lru_cache(maxsize=256)
def _canonical(program: _Program) -> _Program:
    return program


class _Identity:
    """Compares an unhashable object by identity, and keeps it alive meanwhile."""

    def __init__(self, value: object) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and self.value is other.value


def _fingerprint(jaxpr: Any) -> Hashable:
    """Describe a jaxpr so that equal descriptions compute the same function."""
    numbers: dict[Any, int] = {}

    def name(atom: Any) -> Hashable:
        if isinstance(atom, core.Literal):
            return atom.aval, np.asarray(atom.val).tobytes()
        return atom.aval, numbers.setdefault(atom, len(numbers))

    def equation(eqn: Any) -> Hashable:
        params = eqn.params
        # Custom derivative rules are new objects at each trace. If the function captures nothing,
        # its program alone determines its derivative.
        if (
            eqn.primitive.name in ("custom_jvp_call", "custom_vjp_call")
            and not params["num_consts"]
        ):
            body = params["call_jaxpr"]
            params = {"body": body, "source": body.jaxpr.debug_info.func_src_info}
        described = tuple((key, _describe(value)) for key, value in params.items())
        return eqn.primitive, described, tuple(map(name, (*eqn.invars, *eqn.outvars)))

    inputs = tuple(map(name, (*jaxpr.constvars, *jaxpr.invars)))
    return inputs, tuple(map(equation, jaxpr.eqns)), tuple(map(name, jaxpr.outvars))


def _describe(value: Any) -> Hashable:
    if isinstance(value, core.ClosedJaxpr):
        return _fingerprint(value.jaxpr), tuple(map(_Identity, value.consts))
    if isinstance(value, core.Jaxpr):
        return _fingerprint(value)
    if isinstance(value, tuple | list):
        return tuple(map(_describe, value))
    try:
        hash(value)
    except TypeError:
        return _Identity(value)
    return value
