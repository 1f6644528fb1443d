"""Data as users hold it gives the same answer, or an error that names the argument."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
from common import B_A, B_b, as_function, as_term, close
from jax.experimental import sparse
from optional import pd

import jaxfista as jf
from jaxfista import prox, smooth

ZERO = np.zeros(2)
SHUFFLED = scipy.sparse.csr_matrix(
    ([1, 1, 1, 0.25, 0.75], [0, 1, 1, 0, 0], [0, 1, 2, 5]), shape=(3, 2)
)
MATRICES = {
    "booleans": B_A.astype(bool),
    "Fortran order": np.asfortranarray(B_A),
    "big-endian": B_A.astype(">f8"),
    "long doubles": B_A.astype(np.longdouble),
    "float32": B_A.astype("float32"),
    "matrix": B_A.view(np.matrix),
    "unsorted duplicates": SHUFFLED,
    "BCSR": sparse.BCSR.fromdense(B_A.astype("float32")),
    "BCOO indexed from the end": sparse.BCOO(
        (np.ones(4, "float32"), np.array([[0, 0], [1, -1], [-1, 0], [2, 1]], "int32")), shape=(3, 2)
    ),
    "padded BCOO": sparse.BCOO.fromdense(B_A.astype("float32"), nse=6),
    **{
        kind: scipy.sparse.coo_array(B_A).asformat(kind)
        for kind in ("coo", "csc", "bsr", "dia", "dok", "lil")
    },
}


@pytest.mark.slow
@pytest.mark.parametrize("name", MATRICES)
def test_forms_of_a(name):
    close(jf.solve(as_term(MATRICES[name], pd.Series(B_b, index=[7, 3, 5])), prox.L1(1)).x, [1, 2])


@pytest.mark.slow
def test_a_frame_as_a():
    frame = pd.DataFrame({"a": [True, False, True], "b": pd.array([0, 1, 1], dtype="Int64")})
    close(jf.solve(as_term(frame, pd.Series(B_b, index=[7, 3, 5])), prox.L1(1)).x, [1, 2])


@pytest.mark.slow
def test_a_traced_sparse_matrix():
    close(jax.jit(lambda A: jf.solve(as_term(A), prox.L1(1)).x)(MATRICES["padded BCOO"]), [1, 2])


def test_a_sparse_index_out_of_range_is_refused():
    A = scipy.sparse.coo_array(B_A)
    A.row[0] = 10**8
    with pytest.raises(ValueError, match="index"):
        as_term(A)


def test_nothing_passed_in_is_changed():
    x0, indices = jnp.ones(2), SHUFFLED.indices.copy()
    jf.solve(as_term(SHUFFLED), prox.L1(1), x0)
    assert x0.tolist() == [1, 1] and (SHUFFLED.indices == indices).all()


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float16", "bfloat16"])
def test_half_precision_is_computed_in_float32(dtype):
    sol = jf.solve(as_term(jnp.array(B_A, dtype), jnp.array(B_b, dtype)), prox.L1(1))
    assert sol.x.dtype == np.float32
    close(sol.x, [1, 2], 1e-5)


@pytest.mark.slow
def test_one_column_and_one_output():
    close(jf.solve(as_term([[2.0]], [4.0]), prox.L1(4)).x, [1])
    close(jf.solve(as_term(b=B_b[:, None]), prox.L1(1), np.zeros((2, 1))).x, [[1], [2]])


def test_labels_that_leave_a_class_empty_are_warned_of():
    with pytest.warns(UserWarning, match="`num_classes`"):
        smooth.Multinomial(B_A, [1, 2, 3])


MISTAKES = {
    "`A` has shape": lambda: as_term(np.zeros((0, 2)), np.zeros(0)),
    "`A` must be a matrix": lambda: as_term(B_b),
    "`A` must be a dense array of numbers": lambda: as_term(pd.DataFrame({"a": list("xyz")})),
    "its column 'day'": lambda: as_term(pd.DataFrame({"day": pd.date_range("2020", periods=3)})),
    "'n' holds missing": lambda: as_term(pd.DataFrame({"n": pd.array([1, None, 2], "Int64")})),
    "Turn times into numbers": lambda: as_term(b=np.arange(3).astype("m8[s]")),
    "a linear function written in JAX": lambda: as_term(scipy.sparse.linalg.aslinearoperator(B_A)),
    "`A` has masked": lambda: as_term(list(np.ma.masked_less(B_A, 1))),
    "pass `num_classes`": lambda: smooth.Multinomial(B_A, [2019, 2020, 2021]),
    "`A` must be a rectangular": lambda: as_term([[1, 2], [3]]),
    "`A` must be linear": lambda: jf.solve(as_term(lambda x: B_A @ x + 1), x0=ZERO),
    "`A` maps x to shape": lambda: jf.solve(as_term(lambda x: B_A @ x, B_b[:, None]), x0=ZERO),
    "`b` has shape": lambda: as_term(b=[1.0]),
    "`b` has masked": lambda: as_term(b=np.ma.masked_less(B_b, 2)),
    "column vector": lambda: jf.solve(as_term(b=B_b[:, None])),
    "`sample_weight` must have shape": lambda: as_term(sample_weight=[1.0]),
    "`sample_weight` must be non-negative": lambda: jf.solve(as_term(sample_weight=[1, -1, 1])),
    "`reduction`": lambda: smooth.LeastSquares(B_A, B_b, reduction="total"),
    "`q` must have shape": lambda: smooth.Quadratic(np.eye(2), B_b),
    "`smooth` must be a term": lambda: jf.solve(B_A),
    "`smooth` must return one real number": lambda: jf.solve(lambda x: x, x0=ZERO),
    "`x0` is needed": lambda: jf.solve(as_function()),
    "`x0` has shape": lambda: jf.solve(as_term(), x0=B_b),
    "`x0` must be a pair": lambda: jf.solve(as_term(intercept=True), x0=ZERO),
    "`penalty` must be a term": lambda: jf.solve(as_term(), 0.1),
    "`penalty` has structure": lambda: jf.solve(as_term(), {"w": prox.L1(1)}),
    "`penalty` Nuclear acts on": lambda: jf.solve(as_term(), prox.Nuclear(1)),
    r"`weight` has shape \(2, 1\)": lambda: jf.solve(as_term(), prox.L1(np.ones((2, 1)))),
    r"`weight` has shape \(2,\)": lambda: jf.solve(as_term(b=B_A), prox.L1(np.ones(2))),
    "`weight` must be non-negative": lambda: jf.solve(as_term(), prox.L1(-1) + prox.L1(2)),
    "`weight` must be sorted": lambda: jf.solve(as_term(), prox.SortedL1([1, 2])),
    "one weight for each group": lambda: prox.GroupL2([1, 1], [0, 0]),
    "`groups` has shape": lambda: jf.solve(as_term(), prox.GroupL2(1, [0, 1, 1])),
    "box is empty": lambda: jf.solve(as_term(), prox.NonNegative() + prox.Box(-2, -1)),
    "affine set is empty": lambda: jf.solve(as_term(), prox.AffineSet(B_A, B_b)),
    "`restart`": lambda: jf.solve(as_term(), restart="lcr"),
    "`metric` must be positive": lambda: jf.solve(as_term(), metric=0.0),
    "`tol` must be non-negative": lambda: jf.solve(as_term(), tol=-1.0),
    "`max_iter`": lambda: jf.solve(as_term(), max_iter=0),
    "limit is 10,000,000": lambda: jf.solve(as_term(), max_iter=10**9, trace=True),
    "`adjoint`": lambda: jf.solve(as_term(), adjoint="implicit"),
    "`scales`": lambda: jf.path(as_term(), prox.L1(1), 1.0),
    "dense ones is 20,000": lambda: jf.qp.solve(np.eye(2), ZERO, np.ones((20_000, 2))),
    "`lower` must be a scalar or of shape": lambda: jf.qp.solve(np.eye(2), ZERO, B_A, ZERO),
}


@pytest.mark.slow
@pytest.mark.parametrize("message", MISTAKES)
def test_mistakes_are_named(message):
    with pytest.raises((TypeError, ValueError), match=message):
        MISTAKES[message]()


@pytest.mark.parametrize(
    ("term", "method"),
    [
        (prox.L1, "prox"),
        (prox.GroupL2, "value"),
        (prox.NonNegative, "prox"),
        (smooth.LeastSquares, "__call__"),
        (smooth.Quadratic, "__call__"),
    ],
)
def test_a_formula_of_the_catalogue_cannot_be_overridden(term, method):
    mixin = type("Mixin", (), {method: lambda self, *args: 0.0})
    for bases, body in [((term,), {method: vars(mixin)[method]}), ((mixin, term), {})]:
        with pytest.raises(TypeError, match=f"`Mine` overrides `{method}`"):
            type("Mine", bases, body)


def test_a_term_of_ones_own_can_be_overridden():
    class Bowl(smooth.Smooth):
        def __call__(self, x):
            return jnp.sum(x**2)

    class Shifted(Bowl):
        def __call__(self, x):
            return super().__call__(x - np.array([3.0, -3.0]))

    class Free(prox.Penalty):
        def value(self, x):
            return 0.0

        def prox(self, v, step):
            return v

    class Positive(Free):
        def prox(self, v, step):
            return jnp.maximum(v, 0)

    close(jf.solve(Shifted(), Positive(), ZERO).x, [3, 0])
