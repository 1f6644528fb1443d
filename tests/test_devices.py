"""Sharding over devices and processes, and export to accelerators."""

import os
import re
import socket
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import close, lasso, products
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import jaxfista as jf
from jaxfista.prox import L1
from jaxfista.smooth import LeastSquares

A, b, WEIGHT = lasso(96, 40)
B = np.stack([np.roll(b, shift) for shift in range(16)])
COLLECTIVE = re.compile(r"all-reduce|all-gather|all-to-all|collective-permute")


def mesh_of(kind=AxisType.Auto):
    if jax.device_count() < 8:
        pytest.skip("needs eight devices, which only the CPU can pretend to have")
    return jax.make_mesh((8,), ("d",), (kind,))


def fit(A, b, weight):
    return jf.solve(LeastSquares(A, b), L1(weight)).x


def fit_batch(A, B, weight):
    return jax.vmap(fit, (None, 0, None))(A, B, weight)


def with_gradient(fn):
    def both(A, b, weight):
        x, pullback = jax.vjp(lambda weight: fn(A, b, weight), weight)
        return x, pullback(x)[0]

    return jax.jit(both)


def compare(fn, plain, mesh, arrays, specs):
    """Check against one device and that A is never assembled; return the compiled text."""
    placed = [
        jax.device_put(a, NamedSharding(mesh, spec)) for a, spec in zip(arrays, specs, strict=True)
    ]
    weight = jax.device_put(jnp.float_(WEIGHT), NamedSharding(mesh, P()))
    compiled = with_gradient(fn).lower(*placed, weight).compile()
    for ours, expected in zip(
        compiled(*placed, weight), with_gradient(plain)(*arrays, WEIGHT), strict=True
    ):
        close(ours, expected)
    if specs[0] != P():
        assert not re.search(r"\[96,40\]|\[40,96\]", compiled.as_text())
    return compiled.as_text()


@pytest.mark.slow
@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit], ids=str)
@pytest.mark.parametrize("specs", [(P("d"), P("d")), (P(None, "d"), P())], ids=["rows", "columns"])
def test_a_sharded_matrix_under_jit(specs, kind):
    mesh = mesh_of(kind)
    with jax.set_mesh(mesh):
        assert COLLECTIVE.search(compare(fit, fit, mesh, (A, b), specs))


def two_blocks(x, A, b):
    """It gathers nothing itself, if the columns of A are sharded as those of x."""
    fit = jnp.mean((A @ x["u"] + jnp.mean(x["V"]) + x["c"] - b) ** 2)
    return (fit + jnp.sum(x["u"] ** 2) + jnp.sum((x["V"] - A[:24]) ** 2) + x["c"] ** 2) / 2


SPLIT = {"u": P("d"), "V": P(None, "d"), "c": P()}
ON_LEAVES = {
    "entrywise": (lambda w: {"u": L1(w), "V": L1(w) + jf.prox.Box(-0.01, 1), "c": None}, {}),
    "coupled": (lambda w: {"u": L1(w), "V": jf.prox.GroupL2(w), "c": None}, {}),
    "not convex": (lambda w: jf.prox.MCP(w, 30.0), {}),
    "a metric": (L1, {"metric": 6.0, "tol": 1e-11}),
    "unrolled": (L1, {"adjoint": jf.Unrolled(30), "metric": 6.0}),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "kind"),
    [*((name, AxisType.Auto) for name in ON_LEAVES), ("entrywise", AxisType.Explicit)],
    ids=str,
)
def test_sharded_leaves_of_x_are_never_gathered(name, kind):
    penalty, options = ON_LEAVES[name]
    x0, mesh = {"u": np.zeros(40), "V": np.zeros((24, 40)), "c": np.zeros(())}, mesh_of(kind)

    def loss(x, A, b):  # A user's function states its own layouts, or leaves them to the compiler.
        free = kind == AxisType.Explicit and jax.sharding.get_abstract_mesh().explicit_axes
        return (jax.sharding.auto_axes(two_blocks, out_sharding=P()) if free else two_blocks)(
            x, A, b
        )

    @jax.jit
    def both(x0, A, b, weight):
        solve = lambda w: jf.solve(jf.smooth.Function(loss, A, b), penalty(w), x0, **options).x
        return jax.jvp(solve, (weight,), (weight,))

    expected = both(x0, A, b, WEIGHT)
    with jax.set_mesh(mesh):
        placed = (
            jax.device_put(x0, SPLIT),
            *jax.device_put((A, b, np.float64(WEIGHT)), (P(None, "d"), P(), P())),
        )
        compiled = both.lower(*placed).compile()
        found = compiled(*placed)
    jax.tree.map(lambda *pair: close(*pair, 1e-6), found, expected)
    assert not re.search(r"\[24,40\]|\[(960|100[01])\]| all-gather\(", compiled.as_text())
    assert found[0]["V"].sharding.is_equivalent_to(placed[0]["V"].sharding, 2)


@pytest.mark.slow
def test_an_intercept_gathers_neither_sharded_columns_nor_their_coefficients():
    solve = jax.jit(lambda A, b: jf.solve(LeastSquares(A, b, intercept=True), L1(WEIGHT)).x)
    placed = jax.device_put(A, NamedSharding(mesh_of(), P(None, "d")))
    compiled = solve.lower(placed, b).compile()
    jax.tree.map(close, compiled(placed, b), solve(A, b))
    assert not re.search(r"\[96,4[01]\]|\[4[01],96\]", compiled.as_text())


@pytest.mark.slow
def test_composed_terms_and_single_steps_on_sharded_leaves():
    x0 = {"u": np.zeros(40), "V": np.zeros((24, 40)), "c": np.zeros(())}
    h = jf.smooth.Function(two_blocks, A, b)
    rising = {"u": jf.prox.Composed(jf.prox.NonNegative(), jnp.diff), "V": L1(WEIGHT), "c": None}

    def both(x0):
        state = jax.lax.fori_loop(0, 9, lambda _, s: jf.step(h, None, s), jf.init(h, None, x0))
        return jf.solve(h, rising, x0, shortcuts=False).x, state.x

    placed = jax.device_put(x0, {k: NamedSharding(mesh_of(), spec) for k, spec in SPLIT.items()})
    jax.tree.map(lambda *pair: close(*pair, 1e-4), jax.jit(both)(placed), jax.jit(both)(x0))


HELPERS = {
    "lambda_max": lambda h: jf.lambda_max(h),
    "duality_gap": lambda h: jf.duality_gap(h, L1(WEIGHT), jnp.zeros(40)),
    "gershgorin": jf.metric.gershgorin,
    "prox_step": lambda h: jf.prox_step(h, L1(WEIGHT), jnp.ones(40), 9.0)[0],
    "step": lambda h: jf.step(h, L1(WEIGHT), jf.init(h, L1(WEIGHT))).x,
    "lcr_fista": lambda h: jf.algorithms.lcr_fista(h, L1(WEIGHT), metric=9.0, tol=1e-9).x,
}


@pytest.mark.slow
@pytest.mark.parametrize("name", HELPERS)
def test_every_function_works_on_a_mesh_with_explicit_axes(name):
    expected = HELPERS[name](LeastSquares(A, b))
    with jax.set_mesh(mesh_of(AxisType.Explicit)):
        for of_A, of_b in ((P("d"), P("d")), (P(None, "d"), P())):
            h = LeastSquares(jax.device_put(A, of_A), jax.device_put(b, of_b))
            close(HELPERS[name](h), expected, 1e-7)


@pytest.mark.slow
def test_a_sharded_batch_under_jit():
    compare(fit_batch, fit_batch, mesh_of(), (A, B), (P(), P("d")))


@pytest.mark.slow
@pytest.mark.parametrize("form", ["term", "closure"])
def test_a_batch_under_shard_map_needs_no_communication(form):
    def fit_closure(A, b, weight):
        return jf.solve(lambda x: jnp.mean((A @ x - b) ** 2) / 2, L1(weight), jnp.zeros(40)).x

    local = fit_batch if form == "term" else jax.vmap(fit_closure, (None, 0, None))
    sharded = jax.shard_map(local, mesh=mesh_of(), in_specs=(P(), P("d"), P()), out_specs=P("d"))
    text = compare(sharded, fit_batch, mesh_of(), (A, B), (P(), P("d")))
    assert len(re.findall(r" all-\w+(-start)?\(", text)) == 1  # The gradient's final sum.


@pytest.mark.slow
def test_rows_inside_shard_map():
    @jax.shard_map(mesh=mesh_of(), in_specs=(P("d"), P("d")), out_specs=P())
    def sharded(A, b):
        h = lambda x: jax.lax.pmean(jnp.mean((A @ x - b) ** 2) / 2, "d")
        return jf.solve(h, L1(WEIGHT), jnp.zeros(40)).x

    close(jax.jit(sharded)(A, b), fit(A, b, WEIGHT))


@pytest.mark.slow
@pytest.mark.parametrize("by_rows", [True, False], ids=["rows", "columns"])
def test_a_product_under_shard_map(by_rows):
    of_A, of_x, of_b = (P("d"), P(), P("d")) if by_rows else (P(None, "d"), P("d"), P())

    @jax.shard_map(mesh=mesh_of(), in_specs=(of_A, of_x), out_specs=of_b)
    def product(A, x):
        return A @ x if by_rows else jax.lax.psum(A @ x, "d")

    def sharded(A, b, weight):
        return jf.solve(LeastSquares(lambda x: product(A, x), b), L1(weight), jnp.zeros(40)).x

    compare(sharded, fit, mesh_of(), (A, b), (of_A, of_b))


@pytest.mark.slow
def test_mpc_and_qp_batches_under_shard_map():
    problem = jf.mpc.linear([[1.0]], [[1.0]], 1.0, 1.0, 2, u_bounds=(-1, 1))

    @jax.vmap
    def both(s):
        return jf.mpc.solve(problem, s[None]).inputs[0, 0], jf.qp.solve(
            jnp.eye(2), jnp.zeros(2), jnp.ones((1, 2)), s
        ).x[0]

    starts = jnp.linspace(0, 3, 16)
    inputs, x = jax.jit(jax.shard_map(both, mesh=mesh_of(), in_specs=P("d"), out_specs=P("d")))(
        starts
    )
    close([inputs, x], [np.maximum(-0.6 * starts, -1), starts / 2])


@pytest.mark.slow
def test_composed_terms_and_their_gradient_under_shard_map():
    def last(s):
        h = jf.smooth.LeastSquares(np.eye(2), jnp.array([3 * s, s]))
        return jf.solve(h, jf.prox.Composed(jf.prox.NonNegative(), jnp.diff) + L1(0.0)).x[1]

    both, s = jax.vmap(jax.value_and_grad(last)), jnp.linspace(-1, 1, 16)
    x, slopes = jax.jit(jax.shard_map(both, mesh=mesh_of(), in_specs=P("d"), out_specs=P("d")))(s)
    close([x, slopes], [np.maximum(s, 2 * s), np.where(s > 0, 2, 1)], 1e-6)


WORKER = """
import sys
import jax, numpy as np
jax.config.update("jax_platforms", "cpu")
jax.config.update("jax_cpu_collectives_implementation", "gloo")
address, rank, folder = sys.argv[1], int(sys.argv[2]), sys.argv[3]
jax.distributed.initialize(address, 2, rank, coordinator_bind_address=address)
import jaxfista as jf
rows = jax.NamedSharding(jax.make_mesh((2,), ("d",), (jax.sharding.AxisType.Auto,)), jax.P("d"))
data = np.load(folder + "/data.npz")
A, b = (jax.make_array_from_process_local_data(rows, np.split(data[key], 2)[rank]) for key in "Ab")
sol = jf.solve(jf.smooth.LeastSquares(A, b), jf.prox.L1(float(data["weight"])))
assert sol.converged and not A.is_fully_addressable
np.save(f"{folder}/x{rank}.npy", sol.x)
"""


@pytest.mark.slow
def test_rows_over_two_processes(tmp_path):
    np.savez(tmp_path / "data.npz", A=A, b=b, weight=WEIGHT)
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    local = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    workers = [
        subprocess.Popen([sys.executable, "-c", WORKER, address, rank, tmp_path], env=local)
        for rank in "01"
    ]
    try:
        assert [worker.wait(timeout=180) for worker in workers] == [0, 0]
    finally:
        for worker in workers:
            worker.kill()
    for rank in "01":
        close(np.load(tmp_path / f"x{rank}.npy"), fit(A, b, WEIGHT), 1e-4)


def plan(A, x0, R):
    return jf.mpc.solve(
        jf.mpc.linear(A[:3, :3] / 2, A[:3, 3:5], 1.0, R, 8, u_bounds=(-0.1, 0.1)), x0[:3]
    ).inputs


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fn", "shape"),
    [(fit, (20, 520)), (jax.grad(lambda *data: jnp.sum(fit(*data)), 2), (20, 10)), (plan, (5, 5))],
    ids=["solve", "gradient", "mpc"],
)
def test_export(fn, shape):
    arguments = [np.float32(part) for part in lasso(*shape)]
    exported = jax.export.export(jax.jit(fn), platforms=["cpu", "cuda", "tpu"])(*arguments)
    text = exported.mlir_module()
    # With x64 on, JAX writes a Python constant as a float64 scalar until it is folded.
    assert not re.search(r"custom_call @\w*callback|xf64>", text)
    assert jax.config.jax_enable_x64 or "f64>" not in text
    for platforms in (["tpu"], ["cuda", "tpu"]):
        found = products(
            jax.export.export(jax.jit(fn), platforms=platforms)(*arguments).mlir_module()
        )
        assert found and all("HIGHEST" in line for line in found)
    # With a CPU among the platforms, the others keep every product of their own.
    assert sum("HIGHEST" in line for line in products(text)) >= len(found)
    loaded = jax.export.deserialize(exported.serialize())
    close(loaded.call(*arguments), fn(*arguments), 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("width", [6, 1030])
def test_newton_models_under_shard_map(width):
    random = np.random.default_rng(0)
    A, Y = random.standard_normal((30, width)), random.poisson(2.0, (8, 30))
    term = lambda y: jf.smooth.Loss(lambda z, y: jnp.exp(z) - y * z, A, y, intercept=True)
    solve = lambda y: jf.solve(term(y[0]), jf.prox.SortedL1(np.full(width, 0.2))).x.coef[None]
    xs = jax.jit(jax.shard_map(solve, mesh=mesh_of(), in_specs=P("d"), out_specs=P("d")))(Y)
    close(xs[5], jf.solve(jf.smooth.Poisson(A, Y[5], intercept=True), jf.prox.L1(0.2)).x.coef)


@pytest.mark.slow
def test_a_device_whose_members_all_fail_spares_what_a_function_shares():
    def member(t, b):  # Its x is b/(b + t).
        h = lambda x: -jnp.sum(b * jnp.log(x) + t * jnp.log1p(-x))
        sol = jf.solve(h, None, jnp.full(b.shape, 0.5), shortcuts=False)
        return jnp.sum(jnp.where(sol.converged, sol.x, 0))

    mesh = jax.make_mesh(
        (2,), ("b",), (jax.sharding.AxisType.Auto,), devices=jax.devices("cpu")[:2]
    )
    specs = {"in_specs": (jax.P(), jax.P("b")), "out_specs": jax.P("b")}
    members = jax.shard_map(jax.vmap(member, (None, 0)), mesh=mesh, **specs)
    slope = jax.jit(jax.grad(lambda t: members(t, jnp.array([[0.3, 0.6], [np.nan, 0.5]])).sum()))
    close(slope(2.0), -(0.3 / 2.3**2 + 0.6 / 2.6**2), 1e-6)
