"""Gathering scalars and sums into few kernels changes no value, and keeps the loop lean."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import close, lasso

import jaxfista as jf
from jaxfista._jax.kernels import with_few_kernels


def tangled(v, a):
    """Scalars, sums and arrays that depend on each other in turn, around a loop and a branch."""

    def body(state):
        k, a, v = state
        size, top = jnp.sqrt(jnp.sum(v * v)), jnp.max(v)
        a = jnp.where(jnp.any(v > 1) & (k % 2 == 0), a / size, jnp.exp(-a) + top)
        return k + 1, a, jax.lax.cond(a > 0.5, lambda: v / size, lambda: v + a / jnp.sum(v - top))

    k, a, v = jax.lax.while_loop(lambda state: state[0] < 5, body, (jnp.int32(0), a, v))
    return k, jnp.isfinite(a), a / 0, jnp.all(v < a), a, v


@pytest.mark.parametrize("batch", [[], [7]], ids=["alone", "in a batch"])
def test_no_value_changes(batch):
    random, fn = np.random.default_rng(0), jax.vmap(tangled) if batch else tangled
    args = random.standard_normal((*batch, 40)), random.random(batch)
    lean = jax.jit(lambda *args: with_few_kernels(fn, [tuple(batch)], *args))
    assert lean.lower(*args).as_text() != jax.jit(fn).lower(*args).as_text()
    for ours, plain in zip(lean(*args), jax.jit(fn)(*args), strict=True):
        assert ours.dtype == plain.dtype
        close(ours, plain, 1e-12)


@pytest.mark.parametrize("metric", [None, 50.0])
def test_a_pass_of_the_loop_has_few_kernels(metric):
    solve = lambda A, b, weight: jf.solve(
        jf.smooth.LeastSquares(A, b), jf.prox.L1(weight), metric=metric
    )
    text = jax.jit(solve).lower(*lasso(50, 200)).compile().as_text()
    bodies = [
        re.search(rf"^%?{re.escape(name)} \(.*?^}}", text, re.S | re.M)[0]
        for name in re.findall(r" while\(.*body=%?([\w.-]+)", text)
    ]
    innermost = max(bodies, key=lambda body: max(n.count("while/body") for n in body.split("\n")))
    assert 5 < len(re.findall(r" (fusion|copy|dot|reduce|call|custom-call)\(", innermost)) <= 25
