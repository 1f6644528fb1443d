"""Which accelerators a solve goes through, given its shape and its batch."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap, sequential_vmap

from jaxfista._fista.loop import RUNNING, empty_record
from jaxfista._fista.stopping import Limits
from jaxfista._jax import tree
from jaxfista._jax.batching import all_batched, over_members
from jaxfista._jax.node import replace
from jaxfista._jax.tree import Tree
from jaxfista._models import working_set as _working_set
from jaxfista._models.gram import with_gram
from jaxfista._models.rounds import Found, Plan, minimise
from jaxfista._problem import Problem
from jaxfista._status import Status

# Working sets take a batch's members in turn, which would leave an accelerator mostly idle.
_MOST_IN_TURN = 64


def search(
    problem: Problem, x0: Tree, limits: Limits, valid: Array, plan: Plan, trace: int | None
) -> Found:
    """Find a minimiser. Nothing here is differentiated."""

    def solve(plan: Plan, problem: Problem, x0: Tree, limits: Limits, valid: Array) -> Found:
        dtype = tree.real_dtype(x0)
        status = jnp.where(valid, jnp.int32(RUNNING), jnp.int32(Status.INVALID_INPUT))
        one = jnp.ones((), dtype)
        found = Found(x0, status, one * jnp.inf, None, one, empty_record(trace, dtype))
        if _uses_working_sets(problem, plan, x0):
            alone = replace(plan, batch=1, shares_matrix=False)
            found = sequential_vmap(
                lambda p, bounds, f: _working_set.warm_start(p, bounds, alone, f)
            )(problem, limits, found)
            problem = replace(problem, metric=found.metric)
        return minimise(with_gram(problem, plan, x0), limits, plan, found)

    @custom_vmap
    def routed(*args: Tree) -> Found:
        return solve(plan, *args)

    @routed.def_vmap
    def routed_batch(size: int, batched: Tree, *args: Tree) -> tuple[Found, Tree]:
        shares = not any(jax.tree.leaves(getattr(batched[0].smooth, "A", True)))
        together = replace(plan, batch=size, shares_matrix=shares)
        return all_batched(over_members(lambda *own: solve(together, *own), batched)(*args))

    return routed(*jax.lax.stop_gradient((problem, x0, limits, valid)))


def _uses_working_sets(problem: Problem, plan: Plan, x0: Tree) -> bool:
    in_turn = plan.batch <= _MOST_IN_TURN or jax.default_backend() == "cpu"
    return (
        problem.adaptive and not plan.spread and in_turn and bool(_working_set.sizes(problem, x0))
    )
