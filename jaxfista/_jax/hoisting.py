"""Bringing what a traced function reads out of its equations, and into its constants."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.extend import core
from jax.extend.core import primitives

from jaxfista._jax import jaxprs


def hoisted(closed: Any, arguments: Sequence[Any], unknown: int) -> Any:
    """Return the same function with as little as possible hidden inside its equations.

    A jitted function that holds data is inlined, which makes that data a constant of the result.
    If the function reads a `Ref` or has collectives, what does not depend on its first `unknown`
    arguments is computed now. JAX's linear solver takes no `Ref`, and devices that leave a loop at
    different times cannot communicate inside it.
    """
    if any(map(_holds_data, closed.eqns)):
        closed = jax.make_jaxpr(lambda *values: _inlined(closed, values))(*arguments)
    if not (jaxprs.axis_names(closed.effects) or any(map(_is_ref, closed.consts))):
        return closed
    jaxpr, later = closed.jaxpr, []
    known = dict(zip(jaxpr.constvars, map(snapshot, closed.consts), strict=True))
    known.update(zip(jaxpr.invars[unknown:], arguments[unknown:], strict=True))
    for eqn in jaxpr.eqns:
        ready = [atom for atom in eqn.invars if isinstance(atom, core.Literal) or atom in known]
        is_ready = len(ready) == len(eqn.invars)
        reads = is_ready and eqn.primitive is primitives.get_p
        if not reads and any(map(_is_ref, _read(ready, known))):
            raise TypeError(
                "A function in `smooth` or `penalty` writes to a Ref, or reads one inside a loop "
                "or at a place that depends on x. Read it first, as `ref[...]`, and use that array."
            )
        if is_ready:
            _evaluate(eqn, known)
        else:
            later.append(eqn)

    def rest(*values: Any) -> list[Any]:
        return _run(jaxpr, later, known | dict(zip(jaxpr.invars, values, strict=True)))

    return jax.make_jaxpr(rest)(*arguments)


def snapshot(value: Any) -> Any:
    """Copy a NumPy array, since its owner may write to it while the solve runs."""
    return np.array(value) if isinstance(value, np.ndarray) else value


def contents(value: Any) -> Any:
    """Return what a `Ref` now holds, and any other value as it is."""
    return value[...] if _is_ref(value) else value


def _is_ref(value: Any) -> bool:
    return isinstance(value, jax.Ref)


def _holds_data(eqn: core.JaxprEqn) -> bool:
    """Say whether this calls a jitted function that has constants, or is given a `Ref`."""
    return eqn.primitive is primitives.jit_p and (
        any(isinstance(atom.aval, jax.ref.AbstractRef) for atom in eqn.invars)
        or any(
            inner.primitive is primitives.jit_p and len(inner.params["jaxpr"].consts)
            for inner in (eqn, *jaxprs.equations(eqn.params["jaxpr"]))
        )
    )


def _inlined(closed: Any, values: Sequence[Any]) -> list[Any]:
    variables = *closed.jaxpr.constvars, *closed.jaxpr.invars
    known = dict(zip(variables, (*closed.consts, *values), strict=True))
    return _run(closed.jaxpr, closed.eqns, known)


def _run(jaxpr: Any, eqns: Sequence[core.JaxprEqn], known: dict[Any, Any]) -> list[Any]:
    for eqn in eqns:
        _evaluate(eqn, known)
    return _read(jaxpr.outvars, known)


def _read(atoms: Sequence[Any], known: dict[Any, Any]) -> list[Any]:
    return [atom.val if isinstance(atom, core.Literal) else known[atom] for atom in atoms]


def _evaluate(eqn: core.JaxprEqn, known: dict[Any, Any]) -> None:
    inputs = _read(eqn.invars, known)
    results = (
        _inlined(eqn.params["jaxpr"], inputs) if _holds_data(eqn) else jaxprs.apply(eqn, *inputs)
    )
    known.update(zip(eqn.outvars, results, strict=True))
