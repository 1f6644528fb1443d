"""Reading and rewriting the program that tracing a function gives."""

import copy
import functools
import operator
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
from jax.extend import core
from jax.extend.core import primitives

NO_DERIVATIVE = TypeError, ValueError, NotImplementedError  # what JAX raises if it has none


def is_jaxpr(value: Any) -> bool:
    """Say whether the parameter of an equation is itself a program."""
    return isinstance(value, core.Jaxpr | core.ClosedJaxpr)


def bare(jaxpr: Any) -> core.Jaxpr:
    """Return the program itself, where a version of JAX wraps it together with its constants."""
    return jaxpr if isinstance(jaxpr, core.Jaxpr) else jaxpr.jaxpr


def inner_jaxprs(eqn: core.JaxprEqn) -> list[Any]:
    """Return the programs that an equation calls, such as the body of a loop."""
    return list(filter(is_jaxpr, jax.tree.leaves(list(eqn.params.values()))))


def equations(jaxpr: Any) -> Iterator[core.JaxprEqn]:
    """Yield every equation, at any depth."""
    for eqn in jaxpr.eqns:
        yield eqn
        for inner in inner_jaxprs(eqn):
            yield from equations(inner)


def with_equations(jaxpr: Any, change: Callable[[core.JaxprEqn], core.JaxprEqn]) -> Any:
    """Change each equation. If none changes it stays the same object, which JAX's caches know."""
    eqns = list(map(change, jaxpr.eqns))
    if all(map(operator.is_, eqns, jaxpr.eqns)):
        return jaxpr
    return _replaced(jaxpr, eqns=eqns)


def _replaced(jaxpr: Any, **fields: Any) -> Any:
    if isinstance(jaxpr, core.Jaxpr):
        return jaxpr.replace(**fields)
    return jaxpr.replace(jaxpr=jaxpr.jaxpr.replace(**fields))


def with_inner_jaxprs(eqn: core.JaxprEqn, change: Callable[[Any], Any]) -> core.JaxprEqn:
    """Change each program that an equation calls."""
    changed = {}
    for name, value in eqn.params.items():
        leaves, structure = jax.tree.flatten(value)
        new = [change(leaf) if is_jaxpr(leaf) else leaf for leaf in leaves]
        if not all(map(operator.is_, new, leaves)):
            changed[name] = jax.tree.unflatten(structure, new)
    return eqn.replace(params=eqn.params | changed) if changed else eqn


def rewritten(jaxpr: Any, change: Callable[[core.JaxprEqn], core.JaxprEqn]) -> Any:
    """Change every equation, at any depth, the innermost first."""
    inside = functools.partial(rewritten, change=change)
    return with_equations(jaxpr, lambda eqn: change(with_inner_jaxprs(eqn, inside)))


def with_own_literals(jaxpr: Any) -> Any:
    """Copy every literal. One that came from a NumPy array with no axes shares its memory."""

    def copied(atoms: list[Any]) -> list[Any]:
        return [
            core.Literal(copy.deepcopy(a.val), a.aval) if isinstance(a, core.Literal) else a
            for a in atoms
        ]

    def change(eqn: core.JaxprEqn) -> core.JaxprEqn:
        return with_inner_jaxprs(eqn.replace(invars=copied(eqn.invars)), with_own_literals)

    eqns = list(map(change, jaxpr.eqns))
    return _replaced(jaxpr, eqns=eqns, outvars=copied(bare(jaxpr).outvars))


def apply(eqn: core.JaxprEqn, *inputs: Any) -> list[Any]:
    """Return the results of one equation."""
    with eqn.ctx.manager:
        results = eqn.primitive.bind(*inputs, **eqn.primitive.get_bind_params(eqn.params))
    return list(results) if eqn.primitive.multiple_results else [results]


def has_jvp(fn: Callable[[Any], Any], x: Any) -> bool:
    """Say whether JAX can differentiate `fn` in forward mode."""
    try:
        jaxpr = jax.jit(lambda x: jax.jvp(fn, (x,), (x,))).trace(x).lojax.jaxpr
    except NO_DERIVATIVE:
        return False
    # This stands in for the tangent of a `custom_vjp`, and fails only once it is compiled.
    return all(eqn.primitive is not primitives.custom_lin_p for eqn in equations(jaxpr))


def axis_names(effects: core.Effects) -> tuple[Hashable, ...]:
    """Return the axes of `vmap`, `pmap` or `shard_map` that the effects communicate over."""
    names = {effect.name for effect in effects if isinstance(effect, _COLLECTIVE)}
    return tuple(sorted(names, key=str))


# The class of a collective's effect, which JAX does not export. Within `shard_map` it is too late.
_COLLECTIVE: Any
(_COLLECTIVE,) = map(
    type, jax.make_jaxpr(lambda a: jax.lax.psum(a, "i"), axis_env=[("i", 2)])(1.0).effects
)
