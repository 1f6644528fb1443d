"""The derivatives of a solution, from the optimality conditions on its face."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxfista._jax import tree
from jaxfista._jax.node import replace
from jaxfista._jax.precision import full_precision
from jaxfista._multipliers.program import PrimalDual
from jaxfista._programs.face import Found, find_face
from jaxfista._programs.program import Program, Scaling


@jax.custom_jvp
def differentiable(program: Program, point: PrimalDual, refines: Array) -> tuple[Array, Array]:
    """Return x and y as functions of the program, whose matrices the point's scaling brings to 1.

    If it `refines`, a derivative is taken at a more exact point, which is then the result too.
    """
    return point.x, point.y


@full_precision
def _differentiable_jvp(primals: Any, tangents: Any) -> Any:
    program, point, refines = jax.lax.stop_gradient(primals)
    scaling, found = point.scaling, find_face(program, point, refines)
    face = found.face
    y = program.bounds.capped(jnp.where(face.outward(face.y) < 0, 0, face.y))
    x, y = (face.x, y) if scaling is None else scaling.leave(face.x, y)
    x, y = tree.select(refines & found.settled & found.clear, (x, y), (point.x, point.y))
    found = replace(found, face=replace(face, x=x, y=y))
    return _on_face_jvp((primals[0], scaling, found), tangents)


differentiable.defjvp(_differentiable_jvp, symbolic_zeros=True)


@jax.custom_jvp
def _on_face(program: Program, scaling: Scaling | None, found: Found) -> tuple[Array, Array]:
    return found.face.x, found.face.y


@full_precision
def _on_face_jvp(primals: Any, tangents: Any) -> Any:
    program, scaling, found = primals
    x, y = _on_face(*primals)  # for the higher orders
    face, usable = replace(found.face, x=x, y=y), found.settled & found.clear
    change, d_broken = tree.jvp(
        lambda own: (face.conditions(own), face.multipliers(own.bounds)), program, tangents[0]
    )
    if scaling is None:
        dx, dy = jnp.split(found.factors.solve(program.matrices, -change, usable), [len(x)])
    else:
        units = jnp.concatenate([scaling.cost * scaling.columns, scaling.rows])
        step = found.factors.solve(scaling.of(program.matrices), -units * change, usable)
        dx, dy = scaling.leave(*jnp.split(step, [len(x)]))
    return (x, y), (dx, jnp.where(face.active, dy, d_broken))


_on_face.defjvp(_on_face_jvp, symbolic_zeros=True)
