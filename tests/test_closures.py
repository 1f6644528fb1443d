"""What a function reads: it is never stale, never kept, and compiled again only if it must be."""

import functools
import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import B_A, B_b, as_term, close

import jaxfista as jf
from jaxfista._jax.closure import Closure
from jaxfista.prox import L1
from jaxfista.smooth import Function, Loss

ZERO = np.zeros(2)
solve = functools.partial(jf.solve, shortcuts=False)


def traced(fn):
    return Closure(fn).traced(jnp.ones(2))


def with_slope(fn, slope):
    """Return `fn`, with a derivative that need not be its own."""
    ruled = jax.custom_jvp(fn)
    ruled.defjvp(lambda x, dx: (ruled(*x), slope(*x) * dx[0]))
    return ruled


@pytest.mark.slow
@pytest.mark.parametrize("offset", [0, 1], ids=["aligned", "not aligned"])
def test_a_later_write_to_a_numpy_array_leaves_the_answer(offset):
    """JAX reads an aligned array in place, and copies any other in the background."""
    raw = np.ones(200_064, "float32")
    centre = raw[(-raw.ctypes.data % 64) // 4 + offset :][:200_000]
    h = lambda x: (jnp.sum((x - centre) ** 2) / 2, centre - x)
    run = jax.vmap(lambda w: solve(h, L1(w), jnp.zeros_like(centre), has_aux=True))
    for _ in range(4):
        centre[:] = 1
        sol = run(np.float32([0.1, 0.2]))
        centre[:] = 5
        close([sol.x.max(1), sol.aux.max(1)], [[0.9, 0.8], [0.1, 0.2]], 1e-4)


READERS = {
    "an operand": lambda c: lambda x: x * c,
    "in a loop": lambda c: lambda x: jax.lax.fori_loop(0, 1, lambda _, x: x * c, x),
    "a branch": lambda c: lambda x: x * jax.lax.cond(x[0] > 0, lambda: c, lambda: x[0]),
    "in a rule": lambda c: with_slope(jnp.sin, lambda x: c),
}


@pytest.mark.parametrize("name", READERS)
def test_a_later_write_to_an_array_with_no_axes_does_not_reach_the_cache(name):
    c, ones = np.array(7, jnp.float_), jnp.ones(2)
    first = traced(READERS[name](c))
    c[...] = 5
    second = traced(READERS[name](np.array(7, jnp.float_)))
    assert second.fn is first.fn
    close(jax.jvp(second, (ones,), (ones,))[1], [7, 7])


def test_a_python_number_stays_weakly_typed():
    halved = Closure(lambda x: jnp.where(x > 0, x, 0.5) * 2).traced(x := jnp.ones(2, "float32"))
    assert halved(x).dtype == "float32"


@pytest.mark.slow
def test_a_rule_that_jax_wrote_around_a_user_s_function_is_never_stale():
    for width in (1e-6, 25.0):
        size = jax.custom_jvp(jnp.abs)
        size.defjvp(functools.partial(jax.jvp, lambda x, width=width: jnp.sqrt(x * x + width)))
        x = solve(lambda x, size=size: jnp.sum(size(x) + (x - 2) ** 2), x0=np.ones(1)).x[0]
        assert abs(x / (x * x + width) ** 0.5 + 2 * (x - 2)) < 1e-2


@pytest.mark.parametrize("wrap", [lambda fn: fn, jax.jit], ids=["plain", "jitted"])
@pytest.mark.parametrize("order", [1, 2, 3, 6])
def test_a_change_in_a_derivative_of_any_order_is_seen(order, wrap):
    def derivative(last):
        fn = lambda x: last + 0 * x
        for k in range(order):
            fn = with_slope(functools.partial(lambda k, x: k * x, k), fn)
        program = traced(lambda x: jnp.sum(wrap(fn)(x)))
        along = lambda t: program(t + jnp.zeros(2))
        for _ in range(order):
            along = jax.grad(along)
        return along(1.0)

    close([derivative(last) for last in (3.0, 5.0, 3.0)], [6, 10, 6])


def test_two_calls_that_differ_only_in_a_second_derivative_keep_their_own():
    first, second = (
        with_slope(jnp.sin, with_slope(jnp.cos, own)) for own in (jnp.abs, jnp.negative)
    )
    program = traced(lambda x: first(x[0]) + second(x[1]))
    close(jax.hessian(program)(jnp.ones(2)), np.diag([1, -1]))


def test_the_context_of_an_equation_is_part_of_the_program():
    def noise(partitionable, x):
        with jax.threefry_partitionable(partitionable):
            return x * jax.random.uniform(jax.random.key(0), (2,), x.dtype)

    ones = jnp.ones(2)
    assert not np.allclose(noise(True, ones), noise(False, ones))
    for flag in (True, False):
        close(traced(functools.partial(noise, flag))(ones), noise(flag, ones))


GRID = np.arange(3.0)
OF_JAX = {
    "relu": jax.nn.relu,
    "softplus": jax.nn.softplus,
    "logsumexp": jax.nn.logsumexp,
    "softmax": jax.nn.softmax,
    "xlogy": lambda x: jax.scipy.special.xlogy(x, x),
    "log_ndtr": jax.scipy.special.log_ndtr,
    "slogdet": lambda x: jnp.linalg.slogdet(jnp.outer(x, x) + jnp.eye(2))[1],
    "interp": lambda x: jnp.interp(x, GRID, GRID**2),
    "a scan": lambda x: jax.lax.scan(lambda a, b: (jnp.logaddexp(a, b), a), x[0], x)[0],
}


@pytest.mark.slow_except("relu", "softplus", "interp")
@pytest.mark.parametrize("name", OF_JAX)
def test_a_function_of_jax_is_recognised_and_keeps_its_derivatives(name, lenient):
    fresh = lambda: lambda x: jnp.sum(OF_JAX[name](x) ** 3)
    assert traced(fresh()).fn is traced(fresh()).fn
    third = lambda fn: jax.jit(jax.jacfwd(jax.hessian(fn)))(jnp.array([0.3, 1.2]))
    close(third(traced(fresh())), third(fresh()))


@pytest.mark.slow
def test_jax_s_own_rules_and_searches_do_not_compile_again(compilations):
    def minimiser(t):
        h = lambda x: jax.nn.logsumexp(x) + jnp.sum((x - t) ** 2 + jax.nn.softmax(x))
        return jf.solve(lambda x: h(x) + jnp.sum(jnp.interp(x, GRID - 1, GRID / 2)), x0=ZERO).x

    close(minimiser(np.zeros(2)), [-0.5, -0.5])
    compilations.clear()
    close(minimiser(np.ones(2)), [0.5, 0.5])
    assert not compilations


USES = {
    "function": lambda square: solve(lambda x: jnp.sum(square(B_A @ x - B_b)), L1(2), ZERO),
    "newton": lambda square: jf.solve(Loss(lambda z, y: 3 * square(z - y), B_A, B_b), L1(2)),
}


@pytest.mark.slow
@pytest.mark.parametrize("opaque", [False, True], ids=["traced", "opaque"])
@pytest.mark.parametrize("use", USES)
def test_no_cache_keeps_what_a_rule_reads(use, opaque):
    def minimiser(data):
        square = jax.custom_jvp(lambda z: z * z)
        rule = lambda z, dz: (z[0] ** 2, 2 * float(data[0]) * z[0] * dz[0])
        square.defjvp(rule, symbolic_zeros=opaque)
        return USES[use](square).x

    data = np.ones(1000)
    watched = weakref.ref(data)
    close(minimiser(data), [1, 2])
    del data
    gc.collect()
    assert watched() is None


@pytest.mark.slow
def test_a_ref_is_read_at_each_call():
    b = jax.new_ref(jnp.asarray(B_b))
    misfit = lambda x, b: jnp.sum((B_A @ x - b[...]) ** 2) / 2
    for scale in (1, 2):
        b[...] = scale * B_b
        for h in (lambda x: misfit(x, b), lambda x: jax.jit(misfit)(x, b), Function(misfit, b)):
            close(solve(h, L1(scale), ZERO).x, [scale, 2 * scale])
    first = lambda weight: solve(lambda x: misfit(x, b), L1(weight), ZERO).x[0]
    close(jax.jit(jax.vmap(jax.grad(first)))(jnp.ones(2)), [-1 / 3, -1 / 3])


def test_a_function_that_writes_to_a_ref_is_refused():
    calls = jax.new_ref(jnp.zeros(()))

    def counted(x):
        calls[...] += 1
        return as_term()(x)

    with pytest.raises(TypeError, match="writes to a Ref"):
        solve(counted, x0=ZERO)
    assert calls[...] == 0


def test_a_prox_that_is_built_on_the_catalogues_compiles_once(compilations):
    def solve():
        shrink = jf.prox.Custom(lambda v, step: jf.prox.L1(1.0).prox(v, step), separable=True)
        return jf.solve(jf.smooth.Quadratic(np.eye(2), [-3.0, 0.5]), shrink, shortcuts=False).x

    solve()
    first = len(compilations)
    assert np.allclose(solve(), [2, 0], atol=1e-5) and len(compilations) == first
