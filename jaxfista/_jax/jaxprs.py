"""Reading the program that tracing a user's function gives."""

import os
from collections.abc import Hashable, Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import jax.scipy.special
import numpy as np
from jax.extend import core

# The derivative rules in these folders read nothing but their arguments.
_TRUSTED = f"{Path(jax.__file__).parent}{os.sep}", str(Path(__file__).parents[1] / "prox")


class Opaque(Exception):
    """A program holds Python code or data that its equations do not show."""


def fingerprint(jaxpr: Any) -> Hashable:
    """Describe a jaxpr so that equal descriptions have the same values and derivatives."""
    numbers: dict[Any, int] = {}

    def name(atom: Any) -> Hashable:
        if isinstance(atom, core.Literal):
            return atom.aval, np.asarray(atom.val).tobytes()
        return atom.aval, numbers.setdefault(atom, len(numbers))

    def equation(eqn: Any) -> Hashable:
        params = dict(eqn.params)
        if eqn.primitive.name == "custom_jvp_call":
            params["jvp_jaxpr_fun"] = _rule(params)
        described = tuple((key, _describe(value)) for key, value in params.items())
        return eqn.primitive, described, tuple(map(name, (*eqn.invars, *eqn.outvars)))

    inputs = tuple(map(name, (*jaxpr.constvars, *jaxpr.invars)))
    return inputs, tuple(map(equation, jaxpr.eqns)), tuple(map(name, jaxpr.outvars))


def _rule(params: dict[str, Any]) -> Hashable:
    """Name one of JAX's own derivative rules. A user's may read anything, at any later time."""
    body = params["call_jaxpr"].jaxpr
    function = body.debug_info.func_src_info
    rule = getattr(getattr(params.get("jvp_jaxpr_fun"), "debug_info", None), "func_src_info", "")
    (name, _, place), source = function.partition(" at "), rule.partition(" at ")[2]
    known = source.startswith(_TRUSTED)
    if "custom_derivatives.py" in source:
        # `defjvps` hides where a rule was written, so the function is looked up by its name.
        known = any(
            isinstance(getattr(module, name, None), jax.custom_jvp)
            or (name.startswith("_") and hasattr(module, name[1:]))
            for module in (jax.nn, jax.scipy.special)
        ) and all(eqn.primitive.name != "custom_jvp_call" for eqn in body.eqns)
    if known and place.startswith(_TRUSTED):
        return function, rule
    raise Opaque


def _describe(value: Any) -> Hashable:
    if hasattr(value, "eqns"):
        if len(getattr(value, "consts", ())):
            raise Opaque
        return fingerprint(getattr(value, "jaxpr", value))
    if isinstance(value, tuple | list) and not hasattr(value, "random_bits"):
        return tuple(map(_describe, value))
    layout = isinstance(value, type | jax.sharding.Mesh | jax.sharding.AbstractMesh)
    if (callable(value) and not layout) or hasattr(value, "call_wrapped"):
        raise Opaque
    try:
        hash(value)
    except TypeError:
        raise Opaque from None
    return value


def equations(jaxpr: Any) -> Iterator[Any]:
    """Yield every equation, at any depth."""
    for eqn in jaxpr.eqns:
        yield eqn
        for value in jax.tree.leaves(list(eqn.params.values())):
            if hasattr(value, "eqns"):
                yield from equations(value)


def refuse_checks(jaxpr: Any) -> None:
    """Explain that `checkify` cannot see into the rule by which a solve is batched."""
    if any(e.primitive.name == "check" and not e.params["debug"] for e in equations(jaxpr)):
        raise ValueError(
            "A function in `smooth` or `penalty` calls checkify.check, which cannot report from "
            "inside a solve. Pass lambda x: checkify.checkify(fn)(x)[1], which leaves the checks "
            "out, and call checkify.checkify(fn)(sol.x) to apply them to the solution."
        )


def axis_names(effects: Any) -> tuple[Hashable, ...]:
    """Return the axes of `vmap`, `pmap` or `shard_map` that the effects communicate over."""
    names = {effect.name for effect in effects if type(effect).__name__ == "NamedAxisEffect"}
    return tuple(sorted(names, key=str))


def _holds_data(eqn: Any) -> bool:
    return eqn.primitive.name == "jit" and any(
        inner.primitive.name == "jit" and len(inner.params["jaxpr"].consts)
        for inner in (eqn, *equations(eqn.params["jaxpr"]))
    )


def opened(closed: Any, arguments: Sequence[Any], unknown: int) -> Any:
    """Return the same function with as little as possible hidden inside its equations.

    A jitted function that holds data is inlined, which makes that data a constant of the result.
    What does not depend on the first `unknown` arguments is computed now if there are collectives,
    since devices that leave a loop at different times cannot communicate inside it.
    """
    if any(map(_holds_data, closed.eqns)):
        closed = jax.make_jaxpr(lambda *values: _inlined(closed, values))(*arguments)
    if not axis_names(closed.effects):
        return closed
    jaxpr, later = closed.jaxpr, []
    known = dict(zip(jaxpr.constvars, closed.consts, strict=True))
    known.update(zip(jaxpr.invars[unknown:], arguments[unknown:], strict=True))
    for eqn in jaxpr.eqns:
        if all(isinstance(atom, core.Literal) or atom in known for atom in eqn.invars):
            _evaluate(jaxpr, eqn, known)
        else:
            later.append(eqn)

    def rest(*values: Any) -> list[Any]:
        return _run(jaxpr, later, known | dict(zip(jaxpr.invars, values, strict=True)))

    return jax.make_jaxpr(rest)(*arguments)


def _inlined(closed: Any, values: Sequence[Any]) -> list[Any]:
    variables = *closed.jaxpr.constvars, *closed.jaxpr.invars
    known = dict(zip(variables, (*closed.consts, *values), strict=True))
    return _run(closed.jaxpr, closed.eqns, known)


def _run(jaxpr: Any, eqns: Sequence[Any], known: dict[Any, Any]) -> list[Any]:
    for eqn in eqns:
        _evaluate(jaxpr, eqn, known)
    return _read(jaxpr.outvars, known)


def _read(atoms: Sequence[Any], known: dict[Any, Any]) -> list[Any]:
    return [atom.val if isinstance(atom, core.Literal) else known[atom] for atom in atoms]


def _evaluate(jaxpr: Any, eqn: Any, known: dict[Any, Any]) -> None:
    if _holds_data(eqn):
        results = _inlined(eqn.params["jaxpr"], _read(eqn.invars, known))
    else:
        inputs = list({atom: None for atom in eqn.invars if not isinstance(atom, core.Literal)})
        alone = jaxpr.replace(constvars=[], invars=inputs, outvars=eqn.outvars, eqns=[eqn])
        results = jax.core.eval_jaxpr(alone, [], *_read(inputs, known))
    known.update(zip(eqn.outvars, results, strict=True))
