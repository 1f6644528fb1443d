"""Scalar arithmetic and small sums in few kernels.

On a CPU, XLA makes a kernel of nearly every scalar that is read twice, and up to three of a sum.
A solver has hundreds, and each takes about 12 ms to compile and longer to launch than to run. The
one kernel with many results that XLA has is a reduction of several arrays. So a program is sorted
into as few stages as its order allows, and each stage of scalars or of sums becomes a reduction.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import jax
import numpy as np
from jax import lax
from jax.extend import core

from jaxfista._jax.tree import Tree, flatten

T = TypeVar("T")
Shape = tuple[Any, ...]

_SCALARS, _ARRAYS, _SUMS = range(3)  # The stages take turns in this order.
_LARGEST_ARRAY, _LONGEST_SUM = 2**16, 2**13  # Beyond these, XLA's own sums are faster.
_CONTROL_FLOW = {"cond", "custom_vmap_call", "jit", "scan", "while"}
_REDUCTIONS = {
    "reduce_and": (lax.bitwise_and, True),
    "reduce_max": (lax.max, -np.inf),
    "reduce_or": (lax.bitwise_or, False),
    "reduce_sum": (lax.add, 0),
}
_ENTRYWISE = frozenset(
    """
    abs add and broadcast_in_dim clz convert_element_type div eq exp ge gt integer_pow is_finite le
    log lt max min mul ne neg not or rem rsqrt select_n shift_left shift_right_arithmetic sign sqrt
    square stop_gradient sub xor
    """.split()  # noqa: SIM905
)


def with_few_kernels(fn: Callable[..., T], shapes: list[Shape], *args: Tree) -> T:
    """Return `fn(*args)` with its sums gathered, and its arithmetic on arrays of these `shapes`.

    It cannot be differentiated. Gathered arithmetic adds about 0.1 ms for each few hundred
    equations to a call of the whole program, so it is for batches and for loops that run long.
    """
    if not jax.sharding.get_abstract_mesh().empty:
        return fn(*args)
    closed, results = jax.make_jaxpr(fn, return_shape=True)(*args)
    lean = _regrouped(closed, shapes)
    branches = {"cpu": core.jaxpr_as_fun(lean), "default": core.jaxpr_as_fun(closed)}
    return flatten(results)[1].unflatten(lax.platform_dependent(*jax.tree.leaves(args), **branches))


def _variables(atoms: Iterable[Any]) -> list[Any]:
    return [atom for atom in atoms if isinstance(atom, core.Var)]


def _is_entrywise(eqn: Any, shape: Shape) -> bool:
    if eqn.primitive.name == "jit":
        inner = eqn.params["jaxpr"]
        return not inner.consts and all(_is_entrywise(own, shape) for own in inner.eqns)
    avals = [atom.aval for atom in (*eqn.invars, *eqn.outvars)]
    return eqn.primitive.name in _ENTRYWISE and all(
        aval.shape in ((), shape) and getattr(aval.dtype, "kind", "") in ("b", "i", "f")
        for aval in avals
    )


def _group(eqn: Any, shapes: list[Shape]) -> tuple[Any, ...]:
    """Return the kind of an equation's stage, and what those that share a kernel have in common."""
    made = {getattr(var.aval, "shape", None) for var in eqn.outvars}
    for shape in shapes:
        if made == {shape} and _is_entrywise(eqn, shape):
            return _SCALARS, shape
    if eqn.primitive.name in _REDUCTIONS:
        aval, count = eqn.invars[0].aval, eqn.outvars[0].aval.size
        small = isinstance(aval.size, int) and 1 < aval.size <= _LARGEST_ARRAY
        if small and aval.size <= _LONGEST_SUM * count and aval.dtype.kind in "bf":
            return _SUMS, aval.shape, eqn.params["axes"]
    return (_ARRAYS,)


def _regrouped(closed: Any, shapes: list[Shape]) -> Any:
    """Sort the equations into stages, each as early as it can go, in every nested program too."""
    if type(closed) is tuple:
        return tuple(_regrouped(own, shapes) for own in closed)
    if not isinstance(closed, core.ClosedJaxpr):
        return closed
    needed, live = set(_variables(closed.jaxpr.outvars)), []
    for eqn in reversed(closed.eqns):
        if eqn.effects or needed.intersection(eqn.outvars):
            needed.update(_variables(eqn.invars))
            live.append(eqn)

    # What depends on no input comes first, and is left for the compiler to fold.
    constant, first = (-2, _ARRAYS), (-1, _SUMS)
    groups, place_of, last_effect = defaultdict(list), dict[Any, Any](), constant
    for eqn in reversed(live):
        group = _group(eqn, shapes)
        before = {place_of.get(var, first) for var in _variables(eqn.invars)} - {constant}
        before |= {last_effect} if eqn.effects else set()
        # A sum cannot share its kernel with what it sums, nor scalars of two shapes theirs.
        stage = max((p[0] + (p[1:] != group or p[1] == _SUMS) for p in before), default=-2)
        place = (stage + (group[0] - stage) % 3, *group) if before else constant
        nested = group[0] == _ARRAYS and eqn.primitive.name in _CONTROL_FLOW
        if nested and not eqn.params.get("branches_platforms"):
            eqn = eqn.replace(params={k: _regrouped(v, shapes) for k, v in eqn.params.items()})
        groups[place].append(eqn)
        place_of.update(dict.fromkeys(eqn.outvars, place))
        last_effect = place if eqn.effects else last_effect

    needed, eqns = set(_variables(closed.jaxpr.outvars)), list[Any]()
    for (_, kind, *common), own in sorted(groups.items(), key=lambda item: -item[0][0]):
        if kind == _SUMS:
            eqns[:0] = _sums(own, common[1])
        else:
            eqns[:0] = _scalars(own, common[0], needed) if kind == _SCALARS and own[5:] else own
        needed.update(var for eqn in own for var in _variables(eqn.invars))
    return closed.replace(jaxpr=closed.jaxpr.replace(eqns=eqns))


def _sums(eqns: list[Any], axes: Shape) -> list[Any]:
    # XLA splits up the reduction of a single array, so that is done twice.
    members = eqns if eqns[1:] else 2 * eqns
    rules, starts = zip(*(_REDUCTIONS[eqn.primitive.name] for eqn in members), strict=True)

    def combine(one: list[Any], other: list[Any]) -> list[Any]:
        return [rule(a, b) for rule, a, b in zip(rules, one, other, strict=True)]

    def reduced(*arrays: Any) -> list[Any]:
        own = [np.asarray(start, a.dtype) for start, a in zip(starts, arrays, strict=True)]
        return _reduce(list(arrays), own, combine, axes)[: len(eqns)]

    return _spliced(reduced, [e.invars[0] for e in members], [e.outvars[0] for e in eqns]) or eqns


def _scalars(eqns: list[Any], shape: Shape, needed: set[Any]) -> list[Any]:
    made = dict.fromkeys(var for eqn in eqns for var in eqn.outvars)
    inputs = list({var: None for eqn in eqns for var in _variables(eqn.invars) if var not in made})
    outputs = [var for var in made if var in needed]

    def combine(one: list[Any], other: list[Any]) -> list[Any]:
        # A flag tells the inputs from the initial zeros, so the order of the reduction is free.
        values = [lax.select(one[0], one[i], other[i]) for i in range(1, 1 + len(inputs))]
        results = _on_one_entry(eqns, dict(zip(inputs, values, strict=True)), outputs)
        return [lax.bitwise_or(one[0], other[0]), *values, *results]

    def reduced(*values: Any) -> list[Any]:
        blanks = [np.zeros((), var.aval.dtype) for var in (*inputs, *outputs)]
        operands = [np.True_, *values, *blanks[len(inputs) :]]
        twice = [lax.broadcast_in_dim(a, (*shape, 2), range(np.ndim(a))) for a in operands]
        return _reduce(twice, [np.False_, *blanks], combine, [len(shape)])[-len(outputs) :]

    return _spliced(reduced, inputs, outputs) or eqns


def _reduce(arrays: list[Any], starts: list[Any], combine: Any, axes: Any) -> list[Any]:
    """Barriers keep XLA from folding the reduction, which is slow, and from dropping a result."""
    starts = [lax.optimization_barrier(starts[0]), *starts[1:]]
    return lax.optimization_barrier(lax.reduce(arrays, starts, combine, axes))


def _spliced(fn: Callable[..., Any], inputs: list[Any], outputs: list[Any]) -> list[Any]:
    """Return the equations of `fn`, from these variables to those, or none if XLA cannot."""
    floats = {var.aval.dtype for var in (*inputs, *outputs) if var.aval.dtype.kind == "f"}
    if not outputs or len(floats) > 1:  # A reduction may not mix precisions.
        return []
    new = jax.make_jaxpr(fn)(*(var.aval for var in inputs)).jaxpr
    names = dict(zip((*new.invars, *new.outvars), (*inputs, *outputs), strict=True))

    def renamed(atoms: list[Any]) -> list[Any]:
        return [names.get(atom, atom) if isinstance(atom, core.Var) else atom for atom in atoms]

    return [e.replace(invars=renamed(e.invars), outvars=renamed(e.outvars)) for e in new.eqns]


def _on_one_entry(eqns: list[Any], known: dict[Any, Any], outputs: list[Any]) -> list[Any]:
    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, core.Literal) else known[atom]

    for eqn in eqns:
        values = [*map(read, eqn.invars)]
        if eqn.primitive.name == "jit":
            inner = eqn.params["jaxpr"].jaxpr
            own = dict(zip(inner.invars, values, strict=True))
            values = _on_one_entry(inner.eqns, own, inner.outvars)
        elif eqn.primitive.name != "broadcast_in_dim":
            values = [eqn.primitive.bind(*values, **eqn.params)]
        known.update(zip(eqn.outvars, values, strict=True))
    return [*map(read, outputs)]
