"""Scalar arithmetic in few kernels.

On a CPU, XLA makes a kernel of nearly every scalar that is read twice, and a solver has hundreds.
Each takes about 12 ms to compile, and longer to launch than to run. The one kernel with many
results that it has is a reduction of several arrays. So the scalar equations of a program are
gathered into as few stages as their order allows, and each becomes the body of such a reduction.
"""

import functools
from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import jax
import numpy as np
from jax import lax
from jax.extend import core

from jaxfista._jax.tree import Tree, flatten

T = TypeVar("T")

_CONTROL_FLOW = {"cond", "custom_vmap_call", "jit", "scan", "while"}
_ENTRYWISE = frozenset(
    """
    abs add and broadcast_in_dim clz convert_element_type div eq exp ge gt integer_pow is_finite le
    log lt max min mul ne neg not or rem rsqrt select_n shift_left shift_right_arithmetic sign sqrt
    square stop_gradient sub xor
    """.split()  # noqa: SIM905
)


def with_few_kernels(fn: Callable[..., T], batches: Iterable[Any], *args: Tree) -> T:
    """Return `fn(*args)`, which works on batches of these sizes. It cannot be differentiated."""
    if not jax.sharding.get_abstract_mesh().empty:
        return fn(*args)
    closed, shapes = jax.make_jaxpr(fn, return_shape=True)(*args)
    lean = closed
    for shape in [*((size,) for size in batches), ()]:
        lean = _regrouped(shape, lean)
    branches = {"cpu": core.jaxpr_as_fun(lean), "default": core.jaxpr_as_fun(closed)}
    results = lax.platform_dependent(*jax.tree.leaves(args), **branches)
    return flatten(shapes)[1].unflatten(results)


def _variables(atoms: Iterable[Any]) -> list[Any]:
    return [atom for atom in atoms if isinstance(atom, core.Var)]


def _is_entrywise(shape: tuple[Any, ...], eqn: Any) -> bool:
    if eqn.primitive.name == "jit":
        inner = eqn.params["jaxpr"]
        return not inner.consts and all(_is_entrywise(shape, own) for own in inner.eqns)
    avals = [atom.aval for atom in (*eqn.invars, *eqn.outvars)]
    return eqn.primitive.name in _ENTRYWISE and all(
        aval.shape in ((), shape) and getattr(aval.dtype, "kind", "") in "bif" for aval in avals
    )


def _regrouped(shape: tuple[Any, ...], closed: Any) -> Any:
    """Alternate stages of scalars with stages of anything else, each equation as early as it can."""
    if type(closed) is tuple:
        return tuple(_regrouped(shape, own) for own in closed)
    if not isinstance(closed, core.ClosedJaxpr):
        return closed
    needed, live = set(_variables(closed.jaxpr.outvars)), []
    for eqn in reversed(closed.eqns):
        if eqn.effects or needed.intersection(eqn.outvars):
            needed.update(_variables(eqn.invars))
            live.append(eqn)

    stages, stage_of, last_effect = defaultdict(list), dict[Any, int](), -1
    for eqn in reversed(live):
        # Stage −1 holds what depends on no input, and is left for the compiler to fold.
        stage = max((stage_of.get(var, 0) for var in _variables(eqn.invars)), default=-1)
        if not (_is_entrywise(shape, eqn) and all(v.aval.shape == shape for v in eqn.outvars)):
            stage = max(stage, last_effect if eqn.effects else -1) | 1
            last_effect = stage if eqn.effects else last_effect
            if eqn.primitive.name in _CONTROL_FLOW:
                eqn = eqn.replace(params={k: _regrouped(shape, v) for k, v in eqn.params.items()})
        elif stage >= 0:
            stage += stage % 2
        stages[stage].append(eqn)
        stage_of.update(dict.fromkeys(eqn.outvars, stage))

    needed, eqns = set(_variables(closed.jaxpr.outvars)), list[Any]()
    for stage, own in sorted(stages.items(), reverse=True):
        eqns[:0] = own if stage % 2 else _one_kernel(shape, own, needed)
        needed.update(var for eqn in own for var in _variables(eqn.invars))
    return closed.replace(jaxpr=closed.jaxpr.replace(eqns=eqns))


def _one_kernel(shape: tuple[Any, ...], eqns: list[Any], needed: set[Any]) -> list[Any]:
    """Return equations that compute the same `needed` variables, through one reduction."""
    made = dict.fromkeys(var for eqn in eqns for var in eqn.outvars)
    inputs = list({var: None for eqn in eqns for var in _variables(eqn.invars) if var not in made})
    outputs = [var for var in made if var in needed]
    if len(outputs) < 3:
        return eqns

    def combine(one: list[Any], other: list[Any]) -> list[Any]:
        # A flag tells the inputs from the initial zeros, so the order of the reduction is free.
        values = [lax.select(one[0], one[i], other[i]) for i in range(1, 1 + len(inputs))]
        results = _scalars(eqns, dict(zip(inputs, values, strict=True)), outputs)
        return [one[0] | other[0], *values, *results]

    def reduced(*values: Any) -> list[Any]:
        blanks = [np.zeros((), var.aval.dtype) for var in (*inputs, *outputs)]
        operands = [np.True_, *values, *blanks[len(inputs) :]]
        twice = [lax.broadcast_in_dim(a, (*shape, 2), range(np.ndim(a))) for a in operands]
        results = lax.reduce(twice, [np.False_, *blanks], combine, [len(shape)])
        # Dropping the results that nothing reads would leave a body that does not fit.
        return lax.optimization_barrier(results)[-len(outputs) :]

    new = jax.make_jaxpr(reduced)(*(var.aval for var in inputs)).jaxpr
    names = dict(zip((*new.invars, *new.outvars), (*inputs, *outputs), strict=True))
    rename = functools.partial(map, lambda a: names.get(a, a) if isinstance(a, core.Var) else a)
    return [e.replace(invars=[*rename(e.invars)], outvars=[*rename(e.outvars)]) for e in new.eqns]


def _scalars(eqns: list[Any], known: dict[Any, Any], outputs: list[Any]) -> list[Any]:
    """Evaluate entrywise equations on one entry."""

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, core.Literal) else known[atom]

    for eqn in eqns:
        values = [*map(read, eqn.invars)]
        if eqn.primitive.name == "jit":
            inner = eqn.params["jaxpr"].jaxpr
            values = _scalars(inner.eqns, dict(zip(inner.invars, values, strict=True)), inner.outvars)
        elif eqn.primitive.name != "broadcast_in_dim":
            values = [eqn.primitive.bind(*values, **eqn.params)]
        known.update(zip(eqn.outvars, values, strict=True))
    return [*map(read, outputs)]
