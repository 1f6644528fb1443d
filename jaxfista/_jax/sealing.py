"""A jaxpr with no Python left in it, and a key that says all that it does.

A derivative rule is Python that JAX calls later, when it may read anything. So each is traced now,
whoever wrote it, and the jaxpr that comes out takes its place. A program for which that fails is
opaque, and must be compiled again at every call.
"""

import functools
import weakref
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core, linear_util
from jax.extend.core import primitives

from jaxfista._jax import jaxprs

_DEEPEST = 4  # rules within rules. Those of JAX's own functions repeat by then, or never.
# A jitted function, as most of JAX's own are, gives the same jaxpr at every call. JAX traces the
# rules in that only once, so what sealing made of it stays true.
_seen: weakref.WeakKeyDictionary[Any, tuple[Any, list[Hashable]]] = weakref.WeakKeyDictionary()


class Opaque(Exception):
    """A program holds Python code or data that its equations do not show."""


def sealed(jaxpr: Any) -> tuple[Any, Hashable]:
    """Return the same program, and a key. Equal keys mean equal values and derivatives."""
    rules: list[Hashable] = []
    jaxpr = _sealed(jaxpr, {}, rules)
    return jaxpr, (_outline(jaxpr), tuple(rules))


def _sealed(jaxpr: Any, enclosing: dict[Hashable, core.JaxprEqn], rules: list[Hashable]) -> Any:
    """Seal a jaxpr that lies within the rules of the `enclosing` calls, and list its own rules."""

    def inside(inner: Any) -> Any:
        if enclosing:
            return _sealed(inner, enclosing, rules)
        if inner not in _seen:
            own: list[Hashable] = []
            new = _sealed(inner, {}, own)
            _seen[inner] = None if new is inner else new, own  # It must not hold its own key.
        rules.extend(_seen[inner][1])
        return _seen[inner][0] or inner

    def seal(eqn: core.JaxprEqn) -> core.JaxprEqn:
        if eqn.primitive is not primitives.custom_jvp_call_p:
            return _expanded(jaxprs.with_inner_jaxprs(eqn, inside))
        body, rule = (
            jaxprs.rewritten(own, _expanded) for own in (eqn.params["call_jaxpr"], _rule_of(eqn))
        )
        rules.append(outline := (_describe(body), _describe(rule)))
        # Most rules call their own function, which shows as the same body with the same rule.
        if outline in enclosing:
            return eqn.replace(params=enclosing[outline].params)
        if len(enclosing) == _DEEPEST:
            raise Opaque
        body, rule = map(jaxprs.with_own_literals, (body, rule))
        call = _call(eqn, _with_rule(jaxprs.rewritten(body, _without_rule), lambda: rule))
        rule = _sealed(rule, enclosing | {outline: call}, rules)
        return call

    return jaxprs.with_equations(jaxpr, seal)


def _without_rule(eqn: core.JaxprEqn) -> core.JaxprEqn:
    """Make a plain call of one that is never differentiated, since it lies within another."""
    if eqn.primitive is not primitives.custom_jvp_call_p:
        return eqn
    return _call(eqn, jax.jit(core.jaxpr_as_fun(eqn.params["call_jaxpr"])))


def _rule_of(eqn: core.JaxprEqn) -> Any:
    """Return the jaxpr from a call's inputs and their tangents to its results and theirs."""
    if eqn.params["symbolic_zeros"]:  # It has another rule for each set of inputs that are fixed.
        raise Opaque
    types = [atom.aval for atom in eqn.invars]
    rule = functools.partial(jax.jvp, functools.partial(jaxprs.apply, eqn))
    try:
        with eqn.ctx.manager:
            return jax.make_jaxpr(rule)(types, [own.to_tangent_aval() for own in types])
    except Exception:  # If the solver needs this rule, JAX will raise again.
        raise Opaque from None


def _with_rule(body: Any, rule: Callable[[], Any]) -> Callable[..., list[Any]]:
    """Return the function of one jaxpr, whose derivative is another that is looked up later."""
    function = jax.custom_jvp(lambda *inputs: core.jaxpr_as_fun(body)(*inputs))

    @function.defjvp
    def jvp(inputs: Any, tangents: Any) -> tuple[list[Any], list[Any]]:
        results = core.jaxpr_as_fun(rule())(*inputs, *tangents)
        return results[: len(body.out_avals)], results[len(body.out_avals) :]

    return function


def _call(eqn: core.JaxprEqn, fn: Callable[..., list[Any]]) -> core.JaxprEqn:
    """Return the equation that calls `fn` in the place of this one."""
    with eqn.ctx.manager:
        (call,) = jax.make_jaxpr(fn)(*(atom.aval for atom in eqn.invars)).eqns
    return eqn.replace(primitive=call.primitive, params=call.params)


def _expanded(eqn: core.JaxprEqn) -> core.JaxprEqn:
    """Replace an operation that JAX implements in Python, such as a search, by its equations.

    That would lose its derivative, so its results must all be integers.
    """
    if eqn.effects or not any(map(_is_python, eqn.params.values())):
        return eqn
    if any(jnp.issubdtype(result.aval.dtype, jnp.inexact) for result in eqn.outvars):  # type: ignore[attr-defined]
        return eqn
    with eqn.ctx.manager:
        traced = jax.jit(functools.partial(jaxprs.apply, eqn)).trace(*(a.aval for a in eqn.invars))
    return _call(eqn, jax.jit(core.jaxpr_as_fun(traced.lojax.jaxpr)))


def _is_python(value: Any) -> bool:
    is_data = isinstance(value, type | jax.sharding.Mesh | jax.sharding.AbstractMesh)
    return isinstance(value, linear_util.WrappedFun) or (callable(value) and not is_data)


def _outline(jaxpr: Any) -> Hashable:
    """Describe all of a jaxpr but the rules of its `custom_jvp` calls, and its constants."""
    numbers: dict[Any, int] = {}

    def name(atom: Any) -> Hashable:
        if isinstance(atom, core.Literal):
            return atom.aval, np.asarray(atom.val).tobytes()
        return atom.aval, numbers.setdefault(atom, len(numbers))

    def equation(eqn: core.JaxprEqn) -> Hashable:
        is_custom = eqn.primitive is primitives.custom_jvp_call_p
        params = jaxprs.inner_jaxprs(eqn) if is_custom else list(eqn.params.items())
        atoms = tuple(map(name, (*eqn.invars, *eqn.outvars)))
        return eqn.primitive, eqn.ctx, _describe(params), atoms

    jaxpr = jaxprs.bare(jaxpr)
    inputs = tuple(map(name, (*jaxpr.constvars, *jaxpr.invars)))
    return inputs, tuple(map(equation, jaxpr.eqns)), tuple(map(name, jaxpr.outvars))


def _describe(value: Any) -> Hashable:
    if jaxprs.is_jaxpr(value):
        if len(getattr(value, "consts", ())):
            raise Opaque
        return _outline(value)
    if isinstance(value, tuple | list) and not hasattr(value, "random_bits"):
        return tuple(map(_describe, value))
    if _is_python(value):
        raise Opaque
    try:
        hash(value)
    except TypeError:
        raise Opaque from None
    return type(value), value  # type: ignore[return-value]
