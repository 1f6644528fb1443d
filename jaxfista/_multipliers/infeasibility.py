"""The certificate that no x meets the constraints, for any convex set.

If n is a normal of the set at z, every feasible x′ has ⟨n, Dx′ + c − z⟩ ≤ 0. So it is at least
⟨n, Dx + c − z⟩/‖Dᴴn‖ away from x, as in Farkas's lemma. Where there is no such x′, the change of
the multipliers from round to round tends to a normal with Dᴴn = 0.
"""

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxfista._jax import tree
from jaxfista._jax.scalars import one_kernel
from jaxfista._jax.tree import Tree, inverse, weighted
from jaxfista._multipliers.program import ConvexProgram, Metrics

# A proof covers so many times the x that was reached, and 1/ε to this power times a typical x: 100,
# or 50,000 in float64.
_RUNAWAY, _REACH = 10, 0.3


def proves_infeasible(
    program: ConvexProgram, metrics: Metrics, x: Array, dy: Tree, typical: Array, ignored: Array
) -> Array:
    """Say whether dy shows that no point remotely near x is within `ignored` of the sets."""
    rows, W, outward = program.image(x), metrics.W, weighted(inverse(metrics.W), dy)
    size, change = map(jnp.sqrt, tree.totals(tree.squares(x, metrics.R), tree.squares(outward, W)))
    # So far out, the nearest point of a set depends only on the direction.
    eps = tree.epsilon(x)
    reach = _RUNAWAY * eps**-_REACH * (size + typical) + eps * change
    if all(jax.tree.leaves(program.penalty.has_flat_faces(rows))):
        reach *= eps**-_REACH  # A bound is hit exactly, from however far.
    else:
        ignored += 4 * eps * reach
    far = tree.along(rows, jnp.where(change > 0, reach / change, 0), outward)
    z = program.penalty.project(far)
    normal = weighted(W, optax.tree.sub(far, z))
    sums = tree.totals(
        tree.products(normal, optax.tree.sub(rows, z)),
        tree.squares(normal, inverse(W)),
        tree.squares(program.adjoint(normal, x), inverse(metrics.R)),
    )
    return _separates(size, typical, ignored, *sums)


@one_kernel
def _separates(size: Array, typical: Array, ignored: Array, gap: Array, *squares: Array) -> Array:
    (length, slope), eps = map(jnp.sqrt, squares), tree.epsilon(gap)
    radius = _RUNAWAY * size + eps**-_REACH * (typical + jnp.abs(gap) / length)
    return gap - ignored * length > radius * (slope + eps / 4 * length)
