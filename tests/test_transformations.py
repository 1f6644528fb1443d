"""The solver among JAX's own machinery: caches, batches, collectives, callbacks and lowering."""

import gc
import re
import weakref

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from common import B_A, B_b, as_function, as_term, close, lasso, lowered, products, violation
from jax.sharding import PartitionSpec as P

import jaxfista as jf
from jaxfista._jax import slices
from jaxfista.prox import L1
from jaxfista.smooth import Function, LeastSquares

ZERO = np.zeros(2)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["jvp", "vjp"])
def test_a_derivative_rule_is_never_stale(kind):
    def centred_at(c):
        h = getattr(jax, f"custom_{kind}")(lambda x, c: 0.5 * (x - c) ** 2)
        if kind == "jvp":
            h.defjvp(lambda primals, tangents: (h(*primals), (primals[0] - c) * tangents[0]))
        else:
            h.defvjp(lambda x, own: (h(x, own), x), lambda x, g: (g * (x - c), None))
        return Function(h, c)

    close([jf.solve(centred_at(c), x0=0.0).x for c in (1.0, 5.0)], [1, 5])


@pytest.mark.slow
def test_a_subclass_may_read_a_variable_that_changes():
    class Reads(jf.smooth.Smooth):
        def __call__(self, x):
            return (x - centre) ** 2

    for centre in (1.0, 5.0):
        close(jf.solve(Reads(), x0=0.0).x, centre)


@pytest.mark.slow
def test_a_fresh_jitted_closure_neither_recompiles_nor_is_kept(compilations):
    references = []
    for scale in (1.0, 2.0, 3.0):
        b, before = jax.device_put(scale * B_b), len(compilations)
        close(jf.solve(jax.jit(as_function(b=b)), x0=ZERO).x, scale * np.array([4, 7]) / 3)
        assert scale == 1 or len(compilations) == before
        references.append(weakref.ref(b))
    del b
    gc.collect()
    assert not any(reference() is not None for reference in references)


@pytest.mark.slow
def test_no_tracer_outlives_its_trace():
    def solve(t):
        return jf.solve(lambda x: jax.nn.relu(x) ** 2 + (x - t) ** 2, x0=0.0).x

    with jax.checking_leaks():
        close([jax.jit(lambda t, s=s: solve(s * t))(2.0) for s in (1, 3)], [1, 3])


@pytest.mark.slow
def test_sparse_matrices_of_one_size_share_a_compilation(compilations):
    for seed in range(3):
        rng, before = np.random.default_rng(seed), len(compilations)
        A = scipy.sparse.random_array((30, 8), density=0.4, random_state=rng)
        x = np.asarray(jf.solve(LeastSquares(A, np.ones(30)), L1(0.01)).x)
        assert violation(A.toarray(), np.ones(30), 0.01, x) < 1e-6
        assert seed == 0 or len(compilations) == before


@pytest.mark.slow
def test_terms_are_immutable():
    A, b, weight = B_A.copy(), B_b.copy(), np.ones(2)
    csr, plain = scipy.sparse.csr_array(A), lambda x, A, b: as_function(A, b)(x)
    terms, penalty = [as_term(A, b), as_term(csr, b), Function(plain, A, b)], L1(weight)
    for array in (A, b, weight, csr.data):
        array[...] = 7
    for term in terms:
        close(jf.solve(term, penalty, ZERO).x, [1, 2])


@pytest.mark.x64
def test_the_widest_float_type_wins():
    h = Function(lambda x, c: jnp.sum((x - c) ** 2), np.array([0.1]))
    assert jf.solve(h, x0=np.zeros(1, "float32")).x.dtype == "float64"


def solve_b(weight):
    return jf.solve(as_term(), L1(weight)).x


def test_an_empty_batch():
    assert jax.vmap(solve_b)(jnp.zeros(0)).shape == (0, 2)
    assert jax.vmap(jax.jacrev(solve_b))(jnp.zeros(0)).shape == (0, 2)


@pytest.mark.slow
def test_a_symbolic_batch():
    weights = jax.ShapeDtypeStruct(jax.export.symbolic_shape("n"), jnp.float_)
    exported = jax.export.export(jax.jit(jax.vmap(solve_b)))(weights)
    close(exported.call(jnp.array([1.0, 5.0])), [[1, 2], [0, 0.5]])


def mapped(kind, fn):
    """Map `fn` over the three rows of problem B, under the name "rows"."""
    if kind == "pmap" and jax.device_count() < 3:
        pytest.skip("needs three devices")
    if kind in ("vmap", "pmap"):
        return getattr(jax, kind)(fn, axis_name="rows")(B_A, B_b)
    mesh = jax.make_mesh(
        (3,), ("rows",), (jax.sharding.AxisType.Auto,), devices=jax.devices("cpu")[:3]
    )
    options = {"in_specs": P("rows"), "out_specs": P("rows"), "check_vma": kind == "checked"}
    return jax.jit(jax.shard_map(lambda a, b: fn(a[0], b[0])[None], mesh=mesh, **options))(B_A, B_b)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["vmap", "pmap", "unchecked", "checked"])
def test_a_function_that_ends_in_a_collective(kind):
    def solve(a, b):
        return jf.solve(lambda x: jax.lax.pmean(1.5 * (a @ x - b) ** 2, "rows"), L1(1.0), ZERO).x

    close(mapped(kind, solve), [[1, 2]] * 3)


def test_a_collective_of_arrays_with_unchecked_types_is_refused():
    h = lambda a: lambda x: jnp.sum(jax.lax.psum(a * x, "rows") ** 2)
    with pytest.raises(ValueError, match="check_vma=True"):
        mapped("unchecked", lambda a, b: jf.solve(h(a), x0=ZERO).x)


@pytest.mark.slow
@pytest.mark.parametrize("use", ["custom", "lcr_fista", "stepping"])
def test_under_shard_map(use):
    def solve(_, scale):
        h, l1 = as_term(b=scale * B_b), L1(scale)
        if use == "lcr_fista":
            return jf.algorithms.lcr_fista(h, l1, ZERO, metric=3.0, tol=1e-6).x
        if use == "stepping":
            return jax.lax.fori_loop(0, 80, lambda _, s: jf.step(h, l1, s), jf.init(h, l1)).x
        soft = lambda v, step: v - jnp.clip(v, -step * scale, step * scale)
        return jf.solve(h, jf.prox.Custom(soft, lambda x: scale * jnp.sum(jnp.abs(x)))).x

    close(mapped("checked", solve), np.outer(B_b, [1, 2]), 1e-5)


def external(fn, like, *args):
    shape = jax.ShapeDtypeStruct(np.shape(like), args[0].dtype)
    call = lambda *args: np.asarray(fn(*map(np.asarray, args)), shape.dtype)
    return jax.pure_callback(call, shape, *args, vmap_method="sequential")


@pytest.mark.slow
def test_a_linear_function_with_a_custom_vjp():
    A = jax.custom_vjp(lambda x: external(B_A.dot, B_b, x))
    A.defvjp(lambda x: (A(x), None), lambda _, z: (external(B_A.T.dot, ZERO, z),))
    solve = lambda weight: jf.solve(as_term(A), L1(weight), ZERO).x
    close([solve(1.0), jax.jacrev(solve)(1.0)], [[1, 2], [-1 / 3, -1 / 3]])


@pytest.mark.slow
def test_a_gradient_from_a_callback():
    h = jax.custom_vjp(lambda x: external(lambda x: np.sum((B_A @ x - B_b) ** 2) / 2, 0, x))
    gradient = lambda x: external(lambda x: B_A.T @ (B_A @ x - B_b), ZERO, x)
    h.defvjp(lambda x: (h(x), x), lambda x, g: (g * gradient(x),))
    close(jf.solve(h, L1(1.0), ZERO).x, [1, 2])
    with pytest.raises(NotImplementedError, match="custom_jvp"):
        jax.jacrev(lambda weight: jf.solve(h, L1(weight), ZERO).x)(1.0)


@pytest.mark.slow
def test_a_gradient_with_jit_disabled():
    solve = lambda t: jf.solve(Function(lambda x, t: 0.5 * (t * x - 8) ** 2, t), x0=1.0).x
    with jax.disable_jit():
        close(jax.grad(solve)(2.0), -2)


class Fit(jf.smooth.Smooth):
    A: jax.Array
    b: jax.Array

    def __call__(self, x):
        return jnp.sum(jax.nn.softplus(self.A @ x) - self.b * (self.A @ x))


class Rotated(jf.prox.Penalty):
    basis: jax.Array

    def prox(self, v, step):
        return self.basis.T @ L1(1.0).prox(self.basis @ v, step)

    def value(self, x):
        return L1(1.0).value(self.basis @ x)


def with_batch_gradient(solve):
    return jax.grad(lambda A, B: jnp.sum(jax.vmap(solve, (None, 0))(A, B) ** 2), (0, 1))


def plan(A, b):
    problem = jf.mpc.linear(A[:3, :3], A[:3, 3:5], 1, 1, 4, terminal="riccati", u_bounds=(-1, 1))
    return jf.mpc.solve(problem, b[:3]).inputs


def traced_earlier(A, b):
    """Its product was traced before the solve, at the default precision."""
    product = jax.make_jaxpr(lambda A, x: A @ x)(A, A[0])
    jacobian = lambda x: jax.extend.core.jaxpr_as_fun(product)(A, x)[0]
    return jf.solve(as_term(jacobian, b), L1(0.1), A[0]).x


def with_own_adjoint(A, b):
    fixed = np.ones(A.shape, A.dtype)
    product = jax.custom_vjp(lambda x: fixed @ x)
    product.defvjp(lambda x: (fixed @ x, None), lambda _, z: (z @ fixed,))
    return jf.solve(as_term(product, b + A[:, 0]), L1(0.1), A[0]).x


SOLVES = {
    "traced earlier": traced_earlier,
    "custom_vjp": with_own_adjoint,
    "function": lambda A, b: jf.solve(as_function(A, b), L1(0.1), A[0]).x,
    "linear function": lambda A, b: jf.solve(as_term(lambda x: A @ x, b), L1(0.1), A[0]).x,
    "subclasses": lambda A, b: jf.solve(Fit(A, b), Rotated(A[:6]), A[0]).x,
    "unrolled": lambda A, b: jf.solve(Fit(A, b), None, A[0], adjoint=jf.Unrolled(4)).x,
    "nuclear": lambda A, b: jf.solve(as_term(A, jnp.outer(b, b)), jf.prox.Nuclear(0.1)).x,
    "lasso": lambda A, b: jf.solve(as_term(A, b), L1(0.1)).x,
    "newton": lambda A, b: jf.solve(jf.smooth.Loss(lambda z, y: jnp.cosh(z - y), A, b), L1(0.1)).x,
    "composed": lambda A, b: jf.solve(as_term(A, b), jf.prox.Composed(L1(0.1), A)).x,
    "qp": lambda A, b: jf.qp.solve(jnp.diag(A[0] ** 2), A[1], A, None, b).x,
    "mpc": plan,
}


def has_a_vector(product):
    """Say whether a lowered product is of a matrix and a vector."""
    return sorted(factor.count("x") for factor in re.findall(r"tensor<(.*?)>", product)[:2]) == [
        1,
        2,
    ]


@pytest.mark.slow_except("function")
@pytest.mark.parametrize("name", SOLVES)
def test_a_product_asks_for_full_precision_unless_a_cpu_runs_it(name):
    A, B, solve = np.ones((8, 6), "float32"), np.ones((4, 8), "float32"), SOLVES[name]
    for text in (lowered(solve, "tpu", A, B[0]), lowered(with_batch_gradient(solve), "cuda", A, B)):
        assert products(text) and all("HIGHEST" in line for line in products(text))
    # A CPU is slow only where one of the two factors is a vector.
    gradient = jax.grad(lambda A: jnp.sum(solve(A, B[0])))
    by_vector = [line for line in products(lowered(gradient, "cpu", A)) if has_a_vector(line)]
    assert by_vector and not [line for line in by_vector if "HIGHEST" in line]


def walks_the_batch(text, size):
    """A loop over members slices its arguments along the batch, one at a time."""
    return bool(re.search(rf"dynamic_slice.*sizes = \[1[],].*\(tensor<{size}x", text))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "shape"),
    [("lasso", (20, 520)), ("newton", (3000, 6)), ("qp", (8, 6)), ("mpc", (8, 6))],
)
def test_only_a_cpu_takes_the_members_of_a_batch_in_turn(name, shape):
    fn, data = with_batch_gradient(SOLVES[name]), (np.ones(shape), np.ones((77, shape[0])))
    assert walks_the_batch(lowered(fn, "cpu", *data), 77)
    for platform in ("cuda", "tpu"):
        assert not walks_the_batch(lowered(fn, platform, *data), 77)


@pytest.mark.slow
@pytest.mark.x64
def test_the_route_of_an_accelerator_runs_on_a_cpu(monkeypatch):
    monkeypatch.setattr(slices, "SERIAL_PLATFORM", "rocm")
    A, b, weight = lasso(21, 520)
    weights = weight * np.geomspace(0.5, 12, 7)
    solve = lambda weight: (jnp.sum(x := jf.solve(LeastSquares(A, b), L1(weight)).x), x)
    batch = jax.jit(jax.vmap(jax.grad(solve, has_aux=True))).lower(weights)
    assert not walks_the_batch(batch.as_text(), 7)
    for weight, slope, x in zip(weights, *batch.compile()(weights), strict=True):
        assert violation(A, b, weight, x) < 1e-10
        support = A[:, np.asarray(x) != 0]
        close(slope, -21 * np.linalg.solve(support.T @ support, np.sign(x[x != 0])).sum())
