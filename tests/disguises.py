"""Random problems in many disguises, and their minimisers in NumPy and float64.

No part of jaxfista finds those. A point counts as one once a prox step leaves it where it is.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.sparse
from reference import clip
from scipy.optimize import isotonic_regression, lsq_linear

from jaxfista import prox, smooth

CLASSES, GROUP = 3, 3


def sigmoid(z):
    return (1 + np.tanh(z / 2)) / 2


def softplus(z):
    side = np.where(z.real > 0, 1, -1)
    return (1 + side) / 2 * z + np.log(1 + np.exp(-side * z))


def softmax(z):
    powers = np.exp(z - z.real.max(-1, keepdims=True))
    return powers / powers.sum(-1, keepdims=True)


def cox_slope(z, y):
    """The rows are in the order of their times, latest first."""
    hazards = np.exp(z - z.real.max())
    return hazards * np.cumsum((y / np.cumsum(hazards))[::-1])[::-1] - y


def huber(r):
    return jnp.where(jnp.abs(r) < 1, r * r / 2, jnp.abs(r) - 0.5)


def squared_function(z, y):
    return (z - y) ** 2 / 2


def log_cosh(z, y):
    return jnp.logaddexp(z - y, y - z)


def softplus_poisson(z, y):
    return jax.nn.softplus(z) - y * jnp.log(jax.nn.softplus(z))


class Loss(NamedTuple):
    term: object  # from A and y
    rows: object  # the loss of each, in JAX
    slope: object  # and its slope, in NumPy
    draw: object  # y, from a generator and z


def _noisy(rng, z):
    return 2 * z + 10 ** rng.uniform(-2, 0.3) * rng.standard_normal(z.shape)


def _counts(rng, z):
    return rng.poisson(np.exp(z))


LOSSES = {
    "LeastSquares": Loss(smooth.LeastSquares, squared_function, lambda z, y: z - y, _noisy),
    "Huber": Loss(smooth.Huber, lambda z, y: huber(z - y), lambda z, y: clip(z - y, -1, 1), _noisy),
    "Loss": Loss(
        lambda *a, **k: smooth.Loss(log_cosh, *a, **k),
        log_cosh,
        lambda z, y: np.tanh(z - y),
        _noisy,
    ),
    "Logistic": Loss(
        smooth.Logistic,
        lambda z, y: jax.nn.softplus(z) - y * z,
        lambda z, y: sigmoid(z) - y,
        lambda rng, z: rng.random(z.shape) < sigmoid(z),
    ),
    "Poisson": Loss(
        smooth.Poisson, lambda z, y: jnp.exp(z) - y * z, lambda z, y: np.exp(z) - y, _counts
    ),
    "softplus": Loss(
        lambda *a, **k: smooth.Poisson(*a, link="softplus", **k),
        softplus_poisson,
        lambda z, y: sigmoid(z) * (1 - y / softplus(z)),
        _counts,
    ),
    "Gamma": Loss(
        smooth.Gamma,
        lambda z, y: z + y * jnp.exp(-z),
        lambda z, y: 1 - y * np.exp(-z),
        lambda rng, z: rng.gamma(2, np.exp(z)),
    ),
    "Tweedie": Loss(
        lambda *a, **k: smooth.Tweedie(*a, 1.5, **k),
        lambda z, y: 2 * jnp.exp(z / 2) + 2 * y * jnp.exp(-z / 2),
        lambda z, y: np.exp(z / 2) - y * np.exp(-z / 2),
        _counts,
    ),
    "NegativeBinomial": Loss(
        lambda *a, **k: smooth.NegativeBinomial(*a, 1.0, **k),
        lambda z, y: (y + 1) * jax.nn.softplus(z) - y * z,
        lambda z, y: (y + 1) * sigmoid(z) - y,
        _counts,
    ),
    "Cox": Loss(
        lambda A, y: smooth.Cox(A, -np.arange(-len(y), 0), y),
        lambda z, y: y * (jax.lax.cumlogsumexp(z) - z),
        cox_slope,
        lambda rng, z: rng.random(z.shape) < 0.8,
    ),
    "Multinomial": Loss(
        smooth.Multinomial,
        lambda z, y: -jnp.sum(y * jax.nn.log_softmax(z), -1),
        lambda z, y: softmax(z) - y,
        lambda rng, z: np.eye(CLASSES)[np.argmax(z + rng.gumbel(size=z.shape), 1)],
    ),
}


def soft(v, w):
    return np.sign(v) * np.maximum(np.abs(v) - w, 0)


def onto_simplex(v, total):
    levels = (np.cumsum(np.sort(v)[::-1]) - total) / np.arange(1, len(v) + 1)
    return np.maximum(v - levels.max(), 0)


def shrunk_groups(v, w):
    rows = v.reshape(-1, GROUP)
    lengths = np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-300)
    return (rows * np.maximum(1 - np.reshape(w, (-1, GROUP)) / lengths, 0)).ravel()


def sorted_prox(v, w):
    order, x = np.argsort(-np.abs(v)), np.zeros_like(v)
    x[order] = np.maximum(isotonic_regression(np.abs(v)[order] - w, increasing=False).x, 0)
    return np.sign(v) * x


def variation_prox(v, w):
    D = np.diff(np.eye(len(v)), axis=0)
    return v - w * D.T @ lsq_linear(D.T, v / w, (-1, 1), "bvls", tol=1e-15).x


def nuclear_prox(v, w):
    U, values, V = np.linalg.svd(v.reshape(-1, CLASSES), full_matrices=False)
    return (U * soft(values, w) @ V).ravel()


def soft_in_jax(v, step, weight):
    return jnp.sign(v) * jnp.maximum(jnp.abs(v) - step * weight, 0)


def penalty(name, weight, size, n):
    """Return the term and its prox, for a weight and a typical size of the entries."""
    w, radius, ramp = weight, size * n**0.5, np.linspace(1, 0.5, n, dtype=weight.dtype)
    onto_ball = lambda v: np.sign(v) * onto_simplex(np.abs(v), radius)
    # Each is built only if it is asked for.
    return {
        "none": lambda: (None, lambda v, t: v),
        "L1": lambda: (prox.L1(w), lambda v, t: soft(v, t * w)),
        "ridge": lambda: (prox.SquaredL2(r := w / size), lambda v, t: v / (1 + t * r)),
        "elastic": lambda: (
            prox.L1(w) + prox.SquaredL2(r := w / size),
            lambda v, t: soft(v, t * w) / (1 + t * r),
        ),
        "NonNegative": lambda: (prox.NonNegative(), lambda v, t: np.maximum(v, 0)),
        "Box": lambda: (prox.Box(-size, 2 * size), lambda v, t: np.clip(v, -size, 2 * size)),
        "GroupL2": lambda: (
            prox.GroupL2(w, np.arange(n) // GROUP),
            lambda v, t: shrunk_groups(v, t * w),
        ),
        "SortedL1": lambda: (prox.SortedL1(s := w * ramp), lambda v, t: sorted_prox(v, t * s)),
        "TotalVariation": lambda: (
            prox.TotalVariation(w),
            lambda v, t: variation_prox(v, t[0] * w),
        ),
        "Nuclear": lambda: (prox.Nuclear(w), lambda v, t: nuclear_prox(v, t[0] * w)),
        "Simplex": lambda: (prox.Simplex(radius), lambda v, t: onto_simplex(v, radius)),
        "L1Ball": lambda: (
            prox.L1Ball(radius),
            lambda v, t: v if np.abs(v).sum() <= radius else onto_ball(v),
        ),
        "L2Ball": lambda: (
            prox.L2Ball(radius),
            lambda v, t: v / max(1, np.linalg.norm(v) / radius),
        ),
        "AffineSet": lambda: (
            prox.AffineSet(np.ones((1, n), w.dtype), np.zeros(1, w.dtype)),
            lambda v, t: v - v.mean(),
        ),
        "Custom": lambda: (prox.Custom(soft_in_jax, None, w), lambda v, t: soft(v, t * w)),
    }[name]()


SEPARABLE = ["none", "L1", "ridge", "elastic", "NonNegative", "Box"]
COUPLED = ["GroupL2", "SortedL1", "TotalVariation", "Simplex", "L1Ball", "L2Ball", "AffineSet"]
SETS = ["none", "NonNegative", "Box", "Simplex", "L1Ball", "L2Ball", "AffineSet"]
PENALTIES = [*SEPARABLE, *COUPLED, "Nuclear", "Custom"]
FORMS = ["term", "sparse", "operator", "plus zero", "function", "plus a constant", "pytree"]
FORMS += ["intercept", "quadratic"]


class Kind(NamedTuple):
    """All that a compiled program depends on."""

    loss: str
    penalty: str
    form: str
    shape: tuple
    dtype: str


def columns(rng, kind):
    """Return a matrix whose columns are correlated, shifted and rescaled, and their scales."""
    height, width = kind.shape
    A, apart = rng.standard_normal(kind.shape), 10 ** (rng.choice([0, 1, 1]) * rng.uniform(-2.5, 0))
    if rng.random() < 0.5:  # One factor is common to all.
        A = apart * A + np.sqrt(1 - apart**2) * rng.standard_normal((height, 1))
    else:  # Each is like its neighbour, as in a spectrum.
        for j in range(1, width):
            A[:, j] = apart * A[:, j] + np.sqrt(1 - apart**2) * A[:, j - 1]
    A += rng.choice([0, 0, 1]) * 10 ** rng.uniform(0, 2) * rng.standard_normal(width)
    spread = rng.choice([0, 3 if kind.penalty in SEPARABLE else 1])
    units = 10 ** (spread * rng.uniform(-1, 1, width) + rng.uniform(-2, 2))
    return A * units, units


def posed(kind, A, y, constant):
    """Return the smooth term in its disguise, and the start."""
    loss, n = LOSSES[kind.loss], kind.shape[1]
    x0 = np.zeros((n, *y.shape[1:]), kind.dtype)
    if kind.form == "intercept":
        return loss.term(A, y, intercept=True), None
    if kind.form in FORMS[:4]:
        forms = {"sparse": scipy.sparse.csr_array, "operator": lambda A: lambda x: A @ x}
        h = loss.term(forms.get(kind.form, lambda A: A)(A), y)
        return (h + (lambda x: 0 * jnp.sum(x)) if kind.form == "plus zero" else h), x0

    def function(x, A, y, constant):
        return jnp.sum(loss.rows(A @ joined(x), y)) / len(y) + constant

    constant = np.asarray(constant * (kind.form == "plus a constant"), kind.dtype)
    x0 = {"a": x0[:2], "b": [x0[2:]]} if kind.form == "pytree" else x0
    return smooth.Function(function, A, y, constant), x0


def joined(x):
    if isinstance(x, smooth.Coefficients):
        return jnp.concatenate([x.coef, x.intercept[None]])
    return jnp.concatenate(jax.tree.leaves(x))


class Problem(NamedTuple):
    h: object
    penalty: object
    x0: object
    gradient: object  # these three in NumPy, on a flat x
    hessian: object
    prox: object
    separable: bool
    moved: object  # the terms, as a function of three small changes: of A, y and the weight


def drawn(rng, kind):
    """Draw a problem of that kind. The reference sees the data as the dtype has rounded it."""
    (A, units), loss = columns(rng, kind), LOSSES[kind.loss]
    outputs = (CLASSES,) * (kind.loss == "Multinomial" or kind.penalty == "Nuclear")
    x = (rng.standard_normal((*outputs, len(units))) * (rng.random(len(units)) < 0.3) / units).T
    x[0] = 1 / units[0]
    z = A @ x
    x, z = x / z.std() / 1.5, (z - z.mean(0)) / z.std() / 1.5
    if kind.loss == "Cox":
        A = A[np.argsort(-rng.exponential(np.exp(-z)))]
    A, y = A.astype(kind.dtype), loss.draw(rng, z).astype(kind.dtype)
    constant, given = 10 ** rng.uniform(0, 4), (A, y)
    A, y = np.float64(A), np.float64(y)
    waves = (
        np.sin(np.arange(A.size) ** 2).reshape(A.shape),
        np.cos(np.arange(y.size)).reshape(y.shape),
    )
    of_A = (kind.form not in ("sparse", "quadratic")) * A * waves[0]
    of_y = (kind.loss not in ("Logistic", "Cox", "Multinomial")) * waves[1]
    with_ones = lambda A: np.c_[A, np.ones((len(A), int(kind.form == "intercept")))]

    def gradient(x, t=(0, 0)):
        M = with_ones(A + t[0] * of_A)
        return (M.T @ loss.slope(M @ x.reshape(-1, *outputs), y + t[1] * of_y)).ravel() / len(y)

    def hessian(x):
        # Complex steps differentiate the slopes, along the image of each entry.
        M = with_ones(A)
        z, images = M @ x.reshape(-1, *outputs), np.kron(M, np.eye(*outputs or [1]))
        changes = [loss.slope(z + 1e-30j * d.reshape(z.shape), y).imag.ravel() for d in images.T]
        return 1e30 * np.array(changes) @ images / len(y)

    def smooth_at(t):
        pairs = zip(given, t, (of_A, of_y), strict=False)
        return posed(
            kind, *(a + s * d.astype(a.dtype) if d.any() else a for a, s, d in pairs), constant
        )

    h, x0 = posed(kind, *given, constant)
    if kind.form == "quadratic":
        P, q = (a.astype(kind.dtype) for a in (hessian(0 * x), gradient(0 * x)))
        P, of_q = np.maximum(P, P.T), (of_y @ A / len(y)).astype(kind.dtype)
        gradient, hessian = (
            lambda x, t=(0, 0): P @ x + q + t[1] * np.float64(of_q),
            lambda x: np.float64(P),
        )
        h, smooth_at = smooth.Quadratic(P, q), lambda t: (smooth.Quadratic(P, q + t[1] * of_q), x0)
    slopes = np.abs(gradient(np.zeros((with_ones(A).shape[1], *outputs))))
    weight = np.median(slopes) * 10 ** rng.uniform(-3.5, 0)
    size = np.abs(x[0]).max() * 10 ** rng.uniform(-1, 0.5)
    levels = np.array([weight, size], kind.dtype)
    term, its_prox = penalty(kind.penalty, *levels, x.size)
    on_coef = lambda v, t: np.r_[its_prox(v[: x.size], t[: x.size]), v[x.size :]]

    def moved(t):
        return smooth_at(t)[0], penalty(kind.penalty, (1 + t[2]) * levels[0], levels[1], x.size)[0]

    return Problem(h, term, x0, gradient, hessian, on_coef, kind.penalty in SEPARABLE, moved)


class Answer(NamedTuple):
    x: np.ndarray
    scales: np.ndarray  # the roots of the Hessian's diagonal
    condition: float  # of the scaled Hessian on the active face
    R: np.ndarray  # a metric, and in its units the Jacobians of the prox and of x − T(x)
    J: np.ndarray
    K: np.ndarray

    def distance(self, x):
        error = np.linalg.norm(self.scales * (x - self.x))
        return error and error / np.linalg.norm(self.scales * self.x)


def minimiser(problem, x):
    """Start near it. Semismooth Newton steps finish what ADMM on a quadratic model begins."""
    identity, u = np.eye(len(x)), None
    for attempt in range(10):
        H = problem.hessian(x)
        if not np.isfinite(H).all():
            break
        D = np.maximum(np.diag(H), 1e-200)
        R = D if problem.separable else np.full_like(D, np.exp(np.mean(np.log(D))))
        if found := _polished(problem, x, R, D):
            return found
        R = R * 10.0 ** -(1 + attempt % 5)
        inverse, g = np.linalg.inv(H / R[:, None] + identity), problem.gradient(x)
        pull, u = (H @ x - g) / R, -g / R
        for _ in range(600):
            v = inverse @ (pull + x - u) + u
            x = problem.prox(v, 1 / R)
            u = v - x
    return None


def _polished(problem, x, R, D):
    identity, roots = np.eye(len(x)), np.sqrt(R)
    for _ in range(8):
        g, H = problem.gradient(x), problem.hessian(x) / np.outer(roots, roots)
        v, size = x - g / R, np.linalg.norm(roots * x) + np.linalg.norm(g / roots)
        new, nudge = problem.prox(v, 1 / R), 1e-8 * size
        J = [roots * (problem.prox(v + d, 1 / R) - new) / nudge for d in nudge * identity / roots]
        if not np.isfinite([J, H]).all():
            return None
        values, vectors = np.linalg.eigh((np.array(J) + np.transpose(J)) / 2)
        values = np.where(values > 1 - 3e-8, 1, np.where(values < 1e-5, 0, values))
        if problem.separable:  # Its pieces are straight, so a long difference shows a faint ridge.
            fine, far = np.diag(J), 1e-3 * np.abs(new) + nudge / roots
            coarse = (problem.prox(v + far, 1 / R) - new) / far
            values, vectors = np.where(np.abs(coarse - fine) < 1e-6, coarse, fine), identity
            values = np.where(values > 1 - 1e-12, 1, values)
        K = identity - vectors * values @ vectors.T @ (identity - H)
        step = np.linalg.solve(K + 1e-15 * identity, roots * (new - x))
        if np.linalg.norm(roots * (new - x)) <= 1e-13 * size >= 1e-5 * np.linalg.norm(step):
            face, free = vectors[:, values > 0], values[values > 0]
            curved, norm = face.T @ H @ face + np.diag(1 / free - 1), face.T * (D / R) @ face
            spectrum = scipy.linalg.eigvalsh(curved, norm) if len(free) else [1]
            condition = max(*spectrum, 1) / max(min(spectrum), 1e-30)
            return Answer(new, np.sqrt(D), condition, R, vectors * values @ vectors.T, K)
        x = x + step / roots
    return None


def changes(kind, problem, answer):
    """Return the derivatives of the minimiser by the three numbers of `moved`, as rows."""
    x, roots = answer.x, np.sqrt(answer.R)
    slopes = [problem.gradient(x, 1e-30j * unit).imag * 1e30 for unit in np.eye(2)]
    # A larger weight is a smaller h, unless the penalty is a set.
    slopes.append(-problem.gradient(x) * (kind.penalty not in SETS))
    return np.linalg.solve(answer.K, -answer.J @ (slopes / roots).T).T / roots
