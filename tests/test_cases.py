"""Small inputs with known answers, each standing for a kind of fault."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from common import B_A, B_b, as_function, as_term, close, distance_to, quietly, status_of
from jax.experimental import sparse

import jaxfista as jf
from jaxfista import Status
from jaxfista.prox import L1, Box, GroupL2, NonNegative, Simplex, SquaredL2, TotalVariation

ZERO = np.zeros(2)
forms = pytest.mark.parametrize("form", [as_term, as_function])


def with_derivative(fn, at):
    """The value, and the Jacobian on which both modes agree."""

    def both_modes(t):
        value, linear = jax.linearize(fn, t)
        return value, jax.jacfwd(linear)(t), jax.jacrev(linear)(t)

    value, forward, reverse = jax.jit(both_modes)(at)
    close(forward, reverse)
    return value, reverse


@pytest.mark.slow
def test_closed_over_value():
    x = lambda t: jf.solve(lambda x: 0.5 * (t * x - 8) ** 2, NonNegative(), 1.0).x

    def orders(t):
        (slope, value), bend = jax.value_and_grad(
            lambda t: jax.value_and_grad(x)(t)[::-1], has_aux=True
        )(t)
        return jnp.stack([value, slope, bend])

    close(jax.grad(x)(2.0), -2)
    close(jax.jit(jax.vmap(orders))(jnp.array([2.0, 4.0])), [[4, -2, 2], [2, -0.5, 0.25]])


@pytest.mark.slow
@forms
def test_every_mode_and_order(form):
    s = lambda mu: jnp.sum(jf.solve(form(), L1(1.0) + SquaredL2(mu), ZERO).x)

    def both_modes(mu):
        linear = jax.linearize(s, mu)[1]
        return jnp.stack([jax.jacfwd(linear)(mu), jax.jacrev(linear)(mu)])

    first, second = with_derivative(both_modes, 1.0)
    close(first, [-0.5625] * 2)
    close(second, [0.28125] * 2)


@pytest.mark.slow
def test_through_a_projection():
    x, dx = with_derivative(
        lambda c: jf.solve(distance_to(c), Simplex(), np.zeros(3)).x, jnp.array([0.5, 0.2, -1])
    )
    close(x, [0.65, 0.35, 0])
    close(dx, [[0.5, -0.5, 0], [-0.5, 0.5, 0], [0, 0, 0]])


@pytest.mark.slow_except("as_term")
@forms
def test_support(form):
    h = form(np.array([[1, 0, 0.5], [0, 1, 0.25]]), np.array([3.0, 2.0]))
    x, dx = with_derivative(lambda w: jf.solve(h, L1(w), np.zeros(3)).x, 1.0)
    close(x, [2, 1, 0])
    close(dx, [-1, -1, 0])
    assert x[2] == dx[2] == 0


@pytest.mark.slow
@forms
def test_singular(form):
    h = form(np.ones((1, 2)), np.array([3.0]))
    x, dx = with_derivative(lambda w: jf.solve(h, L1(w), ZERO).x, 1.0)
    close([x.sum(), dx.sum()], [2, -1])


@pytest.mark.slow
@forms
def test_start_point(form):
    x0 = jnp.array([1.0, 2.0])
    assert jf.solve(form(), L1(1.0), x0).iterations == 0
    by_weight, by_start = jax.jacrev(lambda w, x0: jf.solve(form(), L1(w), x0).x, (0, 1))(1.0, x0)
    close(by_weight, [-1 / 3, -1 / 3])
    assert not by_start.any()


@pytest.mark.slow
def test_zero_group():
    h = distance_to(np.array([3.0, 4, 0, 0]))
    x, dx = with_derivative(lambda w: jf.solve(h, GroupL2(w, [0, 0, 1, 1]), np.zeros(4)).x, 1.0)
    close(x, [2.4, 3.2, 0, 0])
    close(dx, [-0.6, -0.8, 0, 0])


@pytest.mark.slow
@forms
def test_infinite_bounds(form):
    bounds = jnp.array([[-np.inf, 0], [np.inf, 1]])
    x, dx = with_derivative(lambda bounds: jf.solve(form(), Box(*bounds), ZERO).x, bounds)
    close(x, [2, 1])
    close(dx, [[[0, 0], [0, -0.5]], [[0, 0], [0, 1]]])


@pytest.mark.slow
@forms
def test_a_failed_member(form):
    weights = jnp.array([1, np.nan, 5])
    batch = lambda A, b, weights: jax.vmap(lambda w: jf.solve(form(A, b), L1(w), ZERO))(weights)
    sol = batch(B_A, B_b, weights)
    assert sol.converged.tolist() == [True, False, True] and np.isnan(sol.x[1]).all()
    close(sol.x[::2], [[1, 2], [0, 0.5]])
    by_A, by_b, by_weight = jax.grad(lambda *a: jnp.nansum(batch(*a).x), (0, 1, 2))(
        B_A, B_b, weights
    )
    close(by_weight, [-2 / 3, 0, -0.5])
    close(by_b, np.array([1, 1, 2]) / 3 + [0, 0.5, 0.5])
    assert np.isfinite(by_A).all()


@pytest.mark.slow
@forms
@pytest.mark.parametrize("unit", [1e-4, 1e4])
def test_units(form, unit):
    close(jf.solve(form(unit * B_A, unit * B_b), L1(unit**2), ZERO).x, [1, 2])


@pytest.mark.slow
def test_overflow_in_a_trial_step():
    close(jf.solve(lambda x: jnp.exp(x) - 1000 * x, L1(1.0), 0.0).x, np.log(999))


@pytest.mark.slow
@forms
def test_tolerance_out_of_reach(form):
    h = form(B_A.astype("float32"), B_b.astype("float32"))
    with pytest.warns(jf.ConvergenceWarning, match="STALLED"):
        sol = jf.solve(h, L1(1.0), np.zeros(2, "float32"), tol=1e-12)
    assert sol.iterations < 200
    close(sol.x, [1, 2], 1e-5)


@pytest.mark.slow
@forms
def test_zero_data(form):
    close(jf.solve(form(np.pad(B_A, ((0, 0), (0, 1)))), L1(1.0), np.zeros(3)).x, [1, 2, 0])
    no_target = jf.solve(form(b=0 * B_b), L1(1.0), ZERO)
    assert no_target.iterations == 0 and not no_target.x.any()
    assert not jf.solve(form(A=0 * B_A), L1(1.0), np.array([1.0, -1.0])).x.any()


@forms
@pytest.mark.parametrize(("b", "x0"), [([1, np.nan, 4], [0, 0]), (B_b, [np.inf, 0])])
def test_non_finite_data(form, b, x0):
    with pytest.warns(jf.ConvergenceWarning, match="NON_FINITE"):
        sol = jf.solve(form(b=np.array(b)), L1(1.0), np.array(x0, float))
    assert sol.iterations <= 2 and np.isnan(sol.x).all()


@pytest.mark.slow
def test_nan_gradient():
    c = jnp.array([3, -0.5])
    sol = quietly(jf.solve, lambda x: 0.5 * jnp.linalg.norm(x - c) ** 2, L1(1.0), c)
    assert status_of(sol) == Status.NON_FINITE


@pytest.mark.slow
def test_empty_set():
    sol = jax.jit(lambda: jf.solve(as_term(), Box(1, 0)))()
    assert status_of(sol) == Status.INVALID_INPUT and np.isnan(sol.x).all()
    with pytest.raises(ValueError, match="`lower`"):
        jf.solve(as_term(), Box(1, 0))


@pytest.mark.slow
def test_dtype():
    single = jf.solve(as_term(B_A.astype("float32"), B_b.astype("float32")), L1(np.float64(1)))
    assert single.x.dtype == single.value.dtype == single.residual.dtype == np.float32
    for A, b in [(B_A.astype(int), B_b.astype(int)), (B_A.astype(int).tolist(), [1, 2, 4])]:
        sol = jf.solve(as_term(A, b), L1(1))
        assert sol.x.dtype == jnp.zeros(()).dtype
        close(sol.x, [1, 2])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("penalty", "expected"), [(L1(0.5), [2.5, 0, -3.5]), (Box(-1, 1), [1, -0.25, -1])]
)
def test_a_scalar_on_a_tree(penalty, expected):
    centre = {"w": jnp.array([3, -0.25]), "b": -4.0}
    x = jf.solve(distance_to(centre), penalty, {"w": ZERO, "b": 0.0}).x
    close(np.append(x["w"], x["b"]), expected)


@pytest.mark.slow
@forms
def test_zero_weights(form):
    close(jf.solve(form(), L1([0, 0]), ZERO).x, [4 / 3, 7 / 3])
    close(jf.solve(form(), L1([0, 1]), ZERO).x, [5 / 3, 5 / 3])


@pytest.mark.slow
@pytest.mark.parametrize("convert", [np.asarray, scipy.sparse.csr_matrix])
def test_intercept(convert):
    h = as_term(convert(np.array([[1.0], [2], [3]])), [12, 14, 16], intercept=True)
    x = jf.solve(h, L1(1.0)).x
    close(x.coef, [1.5])
    close(x.intercept, 11)


@pytest.mark.slow
@pytest.mark.parametrize(
    "h", [lambda x: 0.5 * jnp.sum(jnp.abs(1j * x - (-4 + 3j)) ** 2), as_term([[1j]], [-4 + 3j])]
)
def test_complex(h):
    sol = jf.solve(h, L1(1.0), np.zeros(1, complex))
    close(sol.x, [2.4 + 3.2j])
    assert not jnp.iscomplexobj(sol.value) and not jnp.iscomplexobj(sol.residual)


@pytest.mark.slow
@pytest.mark.parametrize(
    "convert", [sparse.BCOO.fromdense, scipy.sparse.csr_array, lambda A: lambda x: A @ x]
)
def test_sparse_and_matrix_free(convert):
    h = as_term(convert(B_A))
    x, dx = with_derivative(lambda w: jf.solve(h, L1(w), ZERO).x, 1.0)
    close([x, dx], [[1, 2], [-1 / 3, -1 / 3]])


@pytest.mark.slow
def test_a_large_sparse_matrix_is_never_made_dense():
    size = 200_000
    A = scipy.sparse.eye_array(size, format="csr") * 2
    close(jf.solve(as_term(A, np.full(size, 3.0)), L1(2.0)).x, np.ones(size))


@pytest.mark.slow
@forms
def test_non_negative(form):
    close(jf.solve(form(b=np.array([-2.0, 2, 1])), NonNegative(), ZERO).x, [0, 1.5])


@pytest.mark.slow
def test_total_variation():
    h = distance_to(np.array([0.0, 0, 3, 3]))
    x, dx = with_derivative(lambda w: jf.solve(h, TotalVariation(w), np.zeros(4)).x, 1.0)
    close([x, dx], [[0.5, 0.5, 2.5, 2.5], [0.5, 0.5, -0.5, -0.5]])


@pytest.mark.slow
def test_mpc_in_a_batch():
    problem = jf.mpc.linear([[1]], [[1]], [[1]], [[1]], 2, u_bounds=(-1, 1))
    inputs = lambda s: jf.mpc.solve(problem, s[None]).inputs[:, 0]
    u, du = jax.vmap(lambda s: (inputs(s), jax.jacrev(inputs)(s)))(jnp.array([1.0, 2, 5]))
    close(u, [[-0.6, -0.2], [-1, -0.5], [-1, -1]])
    close(du, [[-0.6, -0.2], [0, -0.5], [0, 0]])
