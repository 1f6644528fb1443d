"""Random problems: a derivative is right or NaN, in both modes, and seldom NaN.

A family's `draw` gives its numbers p, which are differentiated by, and whatever else is fixed.
`solve` poses it to jaxfista in awkward units and returns x in plain ones, as `exact` does.
"""

import functools
import math
import zlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from reference import Groups, Rows, clip, exact

import jaxfista as jf
from jaxfista import prox, smooth

pytestmark = [pytest.mark.x64, pytest.mark.slow]
ALLOWED = {"float32": 0.02, "float64": 1e-4}
KINK = {"float32": 1e-5, "float64": 1e-9}  # Within the rounding of a kink, either side is right.
MOST_NAN = {"float32": 0.02, "float64": 0}
WELL_CONDITIONED = 1e4


def units(rng, most, size=None):
    """Powers of two, which round nothing."""
    return 2.0 ** np.round(rng.uniform(-1, 1, size) * np.log2(most))


def sigmoid(z):
    return 1 / (1 + np.exp(-z))


def softmax(z):
    return np.exp(z) / np.exp(z).sum(axis=1, keepdims=True)


# Each loss at a level c: its term, and its slope less that level. Rates have the intercept log c.
LOSSES = {
    "LeastSquares": (smooth.LeastSquares, lambda z, y, c: z - y),
    "Huber": (smooth.Huber, lambda z, y, c: clip(z - y, -1, 1)),
    "Logistic": (smooth.Logistic, lambda z, y, c: sigmoid(z) - y),
    "Multinomial": (smooth.Multinomial, lambda z, y, c: softmax(z) - y),
    "Poisson": (smooth.Poisson, lambda z, y, c: np.exp(z) - y),
    "Gamma": (smooth.Gamma, lambda z, y, c: 1 - y / np.exp(z)),
    "Tweedie": (
        functools.partial(smooth.Tweedie, power=1.5),
        lambda z, y, c: np.exp(z / 2) - y / np.exp(z / 2),
    ),
    "NegativeBinomial": (
        functools.partial(smooth.NegativeBinomial, dispersion=0.5),
        lambda z, y, c: (1 + c / 2) * (np.exp(z) - y) / (1 + c * np.exp(z) / 2),
    ),
}


class Regression:
    """An elastic net with an intercept and nearly collinear columns, at levels up to 1e±9."""

    def __init__(self, loss):
        self.loss, self.outputs = loss, (3,) if loss == "Multinomial" else ()

    def draw(self, rng):
        A = rng.standard_normal((40, 6))
        A[:, 1] = A[:, 0] + 10 ** rng.uniform(-3, 0) * A[:, 1]
        z = A @ rng.standard_normal((6, *self.outputs)) / 3
        noise = rng.standard_normal(z.shape)
        y = {
            "LeastSquares": lambda: z + noise,
            "Huber": lambda: z + noise,
            "Logistic": lambda: z + 2 * noise > 0,
            "Multinomial": lambda: np.eye(3)[np.argmax(z + 2 * noise, axis=1)],
        }.get(self.loss, lambda: np.exp(z + noise / 2))()
        p = {"A": A, "l1": 10 ** rng.uniform(-4, -0.7), "ridge": 10 ** rng.uniform(-5, -1)}
        p["s"] = rng.uniform(0.5, 2, 40)
        columns = units(rng, rng.choice([1, 1e3]), (6, *[1 for _ in self.outputs]))
        return p, {"y": y, "level": units(rng, 1e9), "columns": columns}

    def solve(self, p, y, level, columns):
        term, length, cost, options = LOSSES[self.loss][0], 1, level, {}
        if self.loss in ("LeastSquares", "Huber"):
            length, cost = level, level**2
            options = {"delta": level} if self.loss == "Huber" else {}
        weights = p["s"] / jnp.sum(p["s"])
        if self.loss in ("Logistic", "Multinomial"):
            weights *= level
        else:
            y *= level
        slopes = {"Gamma": 1, "Tweedie": level**0.5, "NegativeBinomial": level / (1 + level / 2)}
        cost, scale = slopes.get(self.loss, cost), columns / length
        A, options = p["A"] * columns.reshape(1, 6), options | {"sample_weight": weights}
        h = term(A, y, intercept=True, reduction="sum", **options)
        full = jnp.broadcast_to(scale, (6, *self.outputs))
        sol = jf.solve(
            h, prox.L1(cost * p["l1"] * full) + prox.SquaredL2(cost * p["ridge"] * full**2)
        )
        return jnp.ravel(sol.x.coef * scale), sol.converged

    def exact(self, p, directions, x, y, level, columns):
        def gradient(x, p):
            x, A = x.reshape(7, *self.outputs), np.c_[p["A"], np.ones(40)]
            total = (A.T * p["s"] / p["s"].sum()) @ LOSSES[self.loss][1](A @ x, y, level)
            return np.r_[total[:6] + p["ridge"] * x[:6], total[6:]].ravel()

        x = np.r_[x, np.zeros(len(x) // 6)]
        for _ in range(30):  # The intercept is found anew.
            x[-len(x) // 7 :] -= gradient(x, p)[-len(x) // 7 :] / (2 + np.mean(y))
        D = np.eye(len(x))[: len(x) * 6 // 7]
        found = exact(gradient, lambda p: Rows(D, 0, 0, p["l1"]), p, directions, x)
        return found._replace(changes=found.changes[:, : len(D)])


class Wide:
    """Working sets, on correlated columns. With `scales`, the end of a path."""

    def __init__(self, loss, scales=None):
        self.loss, self.scales = loss, scales

    def draw(self, rng):
        A = rng.standard_normal((30, 600))
        A += rng.choice([0, 1, 4]) * np.cumsum(A, axis=1) / np.sqrt(np.arange(1, 601))
        A /= A.std(axis=0)
        y = A[:, ::150].sum(axis=1) / 3 + rng.standard_normal(30)
        y = y > 0 if self.loss == "Logistic" else y
        top = np.abs(LOSSES[self.loss][1](0, y, 1) @ A).max() / 30
        p = {"A": A, "l1": top * 10 ** rng.uniform(-2, -0.2)}
        return p, {"y": y, "columns": units(rng, rng.choice([1, 1e3]), 600)}

    def solve(self, p, y, columns):
        terms = LOSSES[self.loss][0](p["A"] * columns[None], y), prox.L1(p["l1"] * columns)
        if self.scales is None:
            sol = jf.solve(*terms)
        else:
            sol = jax.tree.map(lambda a: a[-1], jf.path(*terms, self.scales))
        return sol.x * columns, sol.converged

    def exact(self, p, directions, x, y, columns):
        slope = lambda A, x: LOSSES[self.loss][1](A @ x, y, 1) / 30
        near = np.argsort(-np.abs(slope(p["A"], x) @ p["A"]))[:60]
        few = lambda numbers: {**numbers, "A": numbers["A"][:, near]}
        found = exact(
            lambda x, p: slope(p["A"], x) @ p["A"],
            lambda p: Rows(np.eye(60), 0, 0, p["l1"]),
            few(p),
            few(directions),
            x[near],
        )
        assert np.abs(slope(few(p)["A"], found.x) @ p["A"]).max() <= p["l1"] * (1 + 1e-6)
        return found._replace(changes=found.changes @ np.eye(600)[near])


class Denoising:
    """½‖x − b‖², weighted, plus a penalty on Dx."""

    def solve(self, p, level, **fixed):
        h = smooth.LeastSquares(self.shaped, level * p["b"], sample_weight=p["s"], reduction="sum")
        start = self.unshaped(jnp.zeros_like(p["b"]))
        sol = jf.solve(h, self.penalty(level * p["w"], **fixed), start)
        return jnp.ravel(sol.x) / level, sol.converged

    shaped = unshaped = staticmethod(jnp.ravel)

    def exact(self, p, directions, x, level, **fixed):
        gradient = lambda x, p: p["s"] * (x - p["b"])
        return exact(gradient, lambda p: self.rows(p["w"], **fixed), p, directions, x)

    def numbers(self, rng, signal, weights):
        b, s = signal + 0.2 * rng.standard_normal(len(signal)), rng.uniform(0.5, 2, len(signal))
        return {"b": b, "s": s, "w": 10 ** rng.uniform(*weights)}


class Trend(Denoising):
    """First to third differences, in L1 or within bounds."""

    def __init__(self, bounded):
        self.bounded = bounded

    def draw(self, rng):
        order, signal = rng.integers(1, 4), np.sin(np.arange(60) / rng.uniform(3, 20))
        D = np.diff(np.eye(60), order, axis=0)
        if order == 1:  # On a grid the rows are dependent.
            D = np.r_[D, np.eye(60)[20:] - np.eye(60)[:-20]]
        D = np.pad(D, ((0, 99 - len(D)), (0, 0)))
        p = self.numbers(rng, signal, (-2.5, -0.5) if self.bounded else (-1.3, 0.7))
        return p, {"level": units(rng, 1e6), "D": D}

    def penalty(self, w, D):
        return prox.Composed(prox.Box(-w, w) if self.bounded else prox.L1(w), D)

    def rows(self, w, D):
        D = D[D.any(axis=1)]
        return Rows(D, -w, w) if self.bounded else Rows(D, 0, 0, w)


class Overlapping(Denoising):
    def draw(self, rng):
        members = (2 * np.arange(30)[:, None] + rng.integers(0, 6, (30, 4))).ravel() % 60
        signal = rng.standard_normal(60) * np.repeat(rng.random(6) < 0.5, 10)
        return self.numbers(rng, signal, (-1.3, 0)), {
            "level": units(rng, 1e6),
            "D": np.eye(60)[members],
        }

    def penalty(self, w, D):
        return prox.Composed(prox.GroupL2(w, np.arange(120) // 4), D)

    def rows(self, w, D):
        return Groups(D, 4, w)


class Image(Denoising):
    unshaped = staticmethod(lambda v: v.reshape(8, 8))

    def draw(self, rng):
        signal = np.tri(8, k=rng.integers(-3, 3)).ravel()
        return self.numbers(rng, signal, (-1.7, -0.5)), {"level": units(rng, 1e6)}

    def penalty(self, w):
        return prox.TotalVariation(w)

    def rows(self, w):
        line = np.diff(np.eye(8), axis=0, append=np.eye(8)[-1:])
        return Groups(
            np.c_[np.kron(line, np.eye(8)), np.kron(np.eye(8), line)].reshape(-1, 64), 2, w
        )


class Program:
    """A QP that is made from its solution. Its last two rows combine the others."""

    def __init__(self, kind):
        self.kind = kind

    def draw(self, rng):
        A, x, count = rng.standard_normal((12, 8)), rng.standard_normal(8), rng.integers(3, 9)
        root = rng.standard_normal((12, 8)) / 3
        mixing, slack = np.eye(14, 12), np.r_[np.zeros(count), rng.uniform(0.1, 1, 14 - count)]
        if self.kind == "parallel":
            A[1] = A[0] + 10 ** rng.uniform(-3.3, -1) * A[1]
        if self.kind == "degenerate":
            mixing[12, 0], mixing[13, 1:3], slack[12:] = 2, 1, 0
        if self.kind == "linear":
            root *= 10 ** rng.uniform(-3.5 if count == 8 else -1.5, -0.5)
        y = np.r_[rng.uniform(0.2, 2, count), np.zeros(12 - count)]
        p = {"root": root, "q": -root.T @ root @ x - y @ A, "A": A, "upper": A @ x + slack[:12]}
        spread = rng.choice([1, 1e3])
        scales = {"columns": units(rng, spread, 8), "rows": units(rng, spread, 14)}
        return p, {"mixing": mixing, "slack": np.r_[np.zeros(12), slack[12:]], **scales}

    def solve(self, p, mixing, slack, columns, rows):
        root, A = p["root"] * columns[None], rows[:, None] * (mixing @ p["A"]) * columns[None]
        upper = rows * (mixing @ p["upper"] + slack)
        sol = jf.qp.solve(root.T @ root, p["q"] * columns, A, None, upper)
        return sol.x * columns, sol.converged

    def exact(self, p, directions, x, **fixed):
        gradient = lambda x, p: p["root"].T @ (p["root"] @ x) + p["q"]
        return exact(gradient, lambda p: Rows(p["A"], -np.inf, p["upper"]), p, directions, x)


class Plan:
    """A mass that is sent beyond a wall, and comes to rest on it. Its limits may be soft."""

    horizon = 20

    def __init__(self, soft):
        self.soft = soft

    def draw(self, rng):
        dt, explicit = rng.uniform(0.1, 0.5), rng.random() < 0.3  # Then no input reaches x₁.
        p = {
            "A": np.array([[1, dt], [0, rng.uniform(0.9, 1)]]),
            "B": np.array([[dt**2 / 2 * (not explicit)], [dt]]),
            "R": 10 ** rng.uniform(-2.5, 0),
            "x0": np.array([rng.uniform(0, 1.3 if self.soft else 0.6), rng.uniform(-0.3, 0.3)]),
            "limits": np.array([1, rng.uniform(0.5, 2), rng.uniform(1, 4)]),
        }
        p |= {"soft": 10 ** rng.uniform(0, 2)} if self.soft else {}
        return p, {"target": np.array([rng.uniform(1.05, 2), 0])}

    def solve(self, p, target):
        on_x, on_u = p["limits"][:2], p["limits"][2:]
        bounds = {"x_bounds": (-on_x, on_x), "u_bounds": (-on_u, on_u), "soft": p.get("soft")}
        Q = np.diag([1, 0.125]).astype(target.dtype)
        problem = jf.mpc.linear(p["A"], p["B"], Q, p["R"], self.horizon, **bounds)
        sol = jf.mpc.solve(problem, p["x0"], x_ref=target)
        return sol.inputs[:, 0], sol.converged

    def exact(self, p, directions, x, target):
        N = self.horizon

        def condensed(p):
            powers = np.array([np.linalg.matrix_power(p["A"], k) for k in range(N + 1)])
            impulses = (powers[:-1] @ p["B"])[..., 0].T
            rows = [scipy.linalg.toeplitz(own, np.zeros(N)) for own in impulses]
            return np.vstack([*rows, np.eye(N)]), np.r_[
                (powers[1:] @ p["x0"]).T.ravel(), np.zeros(N)
            ]

        def gradient(u, p):
            D, free = condensed(p)
            errors = D @ u + free - np.repeat([*target, 0], N)
            return (np.repeat([1, 0.125, p["R"]], N) * errors) @ D

        def rows(p):
            (D, free), limits = condensed(p), np.repeat(p["limits"], N)
            ceiling = np.repeat([*2 * [p.get("soft", np.inf) / 2], np.inf], N)
            return Rows(D, -limits - free, limits - free, ceiling)

        return exact(gradient, rows, p, directions, x)


FAMILIES = {
    **{loss: Regression(loss) for loss in LOSSES},
    "wide": Wide("LeastSquares"),
    "wide logistic": Wide("Logistic"),
    "path": Wide("LeastSquares", (4.0, 2.0, 1.0)),
    "trend": Trend(bounded=False),
    "bounded differences": Trend(bounded=True),
    "overlapping groups": Overlapping(),
    "image": Image(),
    **{f"{kind} rows": Program(kind) for kind in ("parallel", "degenerate", "linear")},
    "plan": Plan(soft=False),
    "soft plan": Plan(soft=True),
}
# Each kind is a compilation, so a run of the usual size takes only some.
USUAL = [(name, "float32") for name in ("Poisson", "path", "trend", "image", "soft plan")]
USUAL += [(f"{kind} rows", "float32") for kind in ("parallel", "degenerate", "linear")]
USUAL += [("Tweedie", "float64"), ("overlapping groups", "float64")]


def pytest_generate_tests(metafunc):
    cases = metafunc.config.getoption("--cases")
    kinds = USUAL if cases < 1000 else [(name, dtype) for name in FAMILIES for dtype in ALLOWED]
    metafunc.parametrize(("name", "dtype"), kinds)
    metafunc.parametrize("count", [math.ceil(0.44 * cases / len(kinds))], ids=[""])


@functools.partial(jax.jit, static_argnums=0)
def both_modes(solve, p, fixed, directions, cotangents):
    """Return x, whether it converged, its changes, and their products with the cotangents."""
    x, forward, converged = jax.linearize(lambda p: solve(p, **fixed), p, has_aux=True)
    names, backward = [*directions], jax.linear_transpose(forward, p)
    along = lambda k: forward({a: jnp.where(k == i, directions[a], 0) for i, a in enumerate(names)})
    back = lambda v: jnp.stack([jnp.vdot(backward(v)[0][a], directions[a]) for a in names])
    return x, converged, jax.lax.map(along, np.arange(len(names))), jax.lax.map(back, cotangents).T


def errors(family, rng, dtype):
    """Return the worst relative error of a derivative and the reference, if the solve converges."""
    p, fixed = family.draw(rng)
    directions = {a: p[a] * rng.standard_normal(np.shape(p[a])) for a in sorted(p)}
    given = jax.tree.map(lambda a: np.asarray(a, dtype), (p, fixed, directions))
    solve = FAMILIES["linear rows"].solve if isinstance(family, Program) else family.solve
    size = jax.eval_shape(jax.jit(solve), given[0], **given[1])[0].size
    cotangents = rng.choice([-1, 1], (4, size)).astype(dtype)
    x, converged, forward, backward = both_modes(solve, *given, cotangents)
    if not converged:
        return None
    p, fixed, directions = jax.tree.map(lambda a: np.float64(a), given)
    found = family.exact(p, directions, np.float64(x), **fixed)
    # A derivative that is next to nothing is judged beside x, since the directions are relative.
    sizes = np.maximum(np.linalg.norm(found.changes, axis=1), max(np.linalg.norm(x), 1) / 1000)
    misses = (
        np.asarray(forward) - found.changes,
        (np.asarray(backward) - found.changes @ cotangents.T) / 2,
    )
    return np.concatenate([np.linalg.norm(miss, axis=1) / sizes for miss in misses]), found


def test_a_derivative_is_right_or_nan(name, dtype, count, record_property):
    finite = []
    for case in range(count):
        rng = np.random.default_rng([zlib.crc32(name.encode()), case])
        result = errors(FAMILIES[name], rng, dtype)
        if result is None or result[1].margin < KINK[dtype]:
            continue
        misses, found = result
        assert not (misses > ALLOWED[dtype]).any(), f"case {case}"
        finite.append(not np.isnan(misses).any())
        record_property(f"derivatives that are not NaN, {dtype}", finite[-1])
        assert finite[-1] or found.condition > WELL_CONDITIONED, f"case {case}"
    assert len(finite) >= math.floor(0.85 * count)
    assert finite.count(False) <= math.ceil(MOST_NAN[dtype] * count)
