"""Sparse matrices in `qp.solve`, `Quadratic` and `AffineSet`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from common import clarabel, close, distance_to, quietly, slope, status_of
from jax.experimental.sparse import BCOO
from optional import cp
from scipy.sparse.linalg import spsolve

import jaxfista as jf
from jaxfista import Status, prox, smooth

pytestmark = pytest.mark.x64


def chain(size):
    return scipy.sparse.diags_array([-1, 2.1, -1], offsets=[-1, 0, 1], shape=(size, size)).tocsr()


def program(size, scattered, seed=0):
    """Unless the rows are scattered, some order of the variables makes it banded."""
    rng = np.random.default_rng(seed)
    order, rows = rng.permutation(size), np.repeat(np.arange(size // 2), 3)
    columns = (
        rng.integers(size, size=len(rows)) if scattered else 2 * rows + np.arange(len(rows)) % 3
    )
    A = scipy.sparse.csr_array((rng.standard_normal(len(rows)), (rows, columns % size)))
    A.resize(size // 2, size)
    lower, upper = rng.random(size // 2) * [[-1], [1]]
    lower[::7], upper[1::7], lower[2::7] = -np.inf, 1e30, upper[2::7]
    return chain(size)[order][:, order], rng.standard_normal(size), A[:, order], lower, upper


def reference(P, q, A, lower, upper):
    x, above, below = cp.Variable(len(q)), lower > -1e20, upper < 1e20
    rows = [A[above] @ x >= lower[above], A[below] @ x <= upper[below]]
    clarabel(cp.quad_form(x, cp.psd_wrap(P)) / 2 + q @ x, rows)
    return x.value


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "tol"), [("float32", 1e-3), ("float64", 1e-6)])
@pytest.mark.parametrize("scattered", [False, True])
def test_agrees_with_clarabel(scattered, dtype, tol):
    P, q, A, lower, upper = data = [a.astype(dtype) for a in program(600, scattered)]
    sol = jf.qp.solve(*data)
    assert sol.x.dtype == dtype and sol.iterations < 100
    close(sol.x, reference(*data), tol)
    close(P @ np.asarray(sol.x) + A.T @ np.asarray(sol.dual), -q, tol)
    assert jf.qp.solve(*data, warm=sol).iterations < sol.iterations

    lower[1], upper[0] = 1, 0.9
    twice = scipy.sparse.vstack([A[:1], A[:1], A[2:]])
    assert status_of(quietly(jf.qp.solve, P, q, twice, lower, upper)) == Status.INFEASIBLE


@pytest.mark.slow
@pytest.mark.parametrize("scattered", [False, True])
def test_memory_is_proportional_to_the_entries(scattered):
    P, q, A, lower, upper = program(30_000, scattered)
    solve = jax.jit(lambda q: jf.qp.solve(P, q, A, lower, upper).x).lower(q).compile()
    assert solve.memory_analysis().temp_size_in_bytes < 50 * 8 * (P.nnz + A.nnz)


@pytest.mark.slow
def test_derivatives_in_a_batch_by_the_entries_and_the_bounds():
    P, q, A, lower, upper = program(300, False)
    rows, along = BCOO.from_scipy_sparse(A), np.cos(np.arange(A.nnz))

    def loss(entries, width, q):
        own = BCOO((entries, rows.indices), shape=A.shape)
        sol = jf.qp.solve(P, q, own, lower - width, upper + width)
        return jnp.sum(jnp.sin(sol.x)) + jnp.sum(sol.dual**2) + sol.value

    both = jax.jit(jax.vmap(jax.value_and_grad(loss, (0, 1)), (None, None, 0)))
    costs = np.stack([q, -q])
    by_entries, by_width = both(rows.data, 0.1, costs)[1]
    close(by_entries @ along, slope(lambda a: both(a, 0.1, costs)[0], rows.data, along), 1e-4)
    close(by_width, slope(lambda width: both(rows.data, width, costs)[0], 0.1, 1.0), 1e-4)


@pytest.mark.slow
def test_bounds_alone_and_a_cost_that_is_invalid():
    P, q, *_ = program(600, False)
    sol, identity = jf.qp.solve(P, q, lower=0), scipy.sparse.eye_array(600).tocsr()
    close(sol.x, reference(P, q, identity, 0 * q, 0 * q + np.inf), 1e-6)
    for cost, fault in {
        "symmetric": scipy.sparse.triu(P),
        "semidefinite": P - identity / 5,
    }.items():
        with pytest.raises(ValueError, match=cost):
            jf.qp.solve(fault, q, lower=0)


@pytest.mark.slow
def test_a_long_quadratic_and_its_derivative():
    P, q = chain(100_000), np.cos(np.arange(100_000) / 9)
    x, change = jax.jvp(
        lambda c: jf.solve(c * smooth.Quadratic(P, q), prox.SquaredL2(1.0)).x, (1.0,), (1.0,)
    )
    shifted = (P + scipy.sparse.eye_array(100_000)).tocsc()
    close(x, spsolve(shifted, -q), 1e-7)
    close(change, spsolve(shifted, np.asarray(x)), 1e-6)


@pytest.mark.slow_except("12")
@pytest.mark.parametrize("size", [12, 4000])
def test_an_affine_set(size):
    C, centre = chain(size)[::2], np.cos(np.arange(size))
    sol = jf.solve(distance_to(centre), prox.AffineSet(C, np.ones(size // 2)), np.zeros(size))
    close(sol.x, centre + C.T @ spsolve((C @ C.T).tocsc(), 1 - C @ centre), 1e-7)
