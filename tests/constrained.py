"""Random problems with kinks or constraints, in disguise, and their minimisers by Clarabel.

The disguise is a change of variables w = Mx, which correlates, shifts and rescales the columns.
Clarabel gets the rounded data back in the plain variables w.
"""

from typing import NamedTuple

import jax
import numpy as np
from common import clarabel
from optional import cp
from reference import Groups, exact

import jaxfista as jf
from jaxfista import prox, smooth

_HORIZON = 12


class Drawn(NamedTuple):
    solve: object  # compiled once for each shape
    data: tuple
    x: np.ndarray  # the minimiser
    scales: np.ndarray  # of the norm
    condition: float  # of the scaled columns, squared

    def distance(self, x):
        size = max(np.linalg.norm(self.scales * self.x), 0.01)  # The targets are about 1.
        return np.linalg.norm(self.scales * (x - self.x)) / size


def disguise(rng, n):
    """Return M, for a design whose first column is the ones."""
    M, apart = np.eye(n), 10 ** (rng.choice([0, 1]) * rng.uniform(-2, 0))
    M[1:, 1:] *= apart
    M[1, 2:] = np.sqrt(1 - apart**2)
    M[1, 1] = 1
    M[0, 1:] = rng.choice([0, 1]) * 10 ** rng.uniform(0, 2.3, n - 1) * (rng.random(n - 1) < 0.5)
    return M * 10 ** (rng.choice([0, 3]) * rng.uniform(-1, 1, n))[None]


class Draw:
    """The parts that problems share. Each method returns rounded data, and its image for cvxpy."""

    def __init__(self, rng, shape, dtype, nudge=0):
        self.nudge = nudge  # It bends every row a little.
        (height, n), self.rng, self.dtype = shape, rng, dtype
        self.M, self.w, self.truth = disguise(rng, n), cp.Variable(n), rng.standard_normal(n)
        self.back = np.linalg.inv(self.M)
        self.X, self.plain = self.rows(np.c_[np.ones(height), rng.normal(size=(height, n - 1))])
        self.scales = np.linalg.norm(np.float64(self.X), axis=0) / height**0.5
        self.fit, self.x = self.plain @ self.w, self.back @ self.w
        self.level = 10 ** rng.uniform(-3, 3)  # of the cost

    def rounded(self, a):
        return np.asarray(a, self.dtype)

    def rows(self, plain):
        D = self.rounded((plain + self.nudge * np.sin(3 * plain)) @ self.M)
        return D, np.float64(D) @ self.back

    def targets(self):
        return self.rounded(self.plain @ self.truth + self.rng.standard_t(3, len(self.X)))

    def labels(self):
        return np.sign(self.targets() - np.median(self.plain @ self.truth))

    def bounds(self, count):
        """Rows in their own units, of which some are equalities and one is repeated."""
        rng, units = self.rng, 10 ** (self.rng.choice([0, 3]) * self.rng.uniform(-1, 1, count))
        plain = rng.standard_normal((count, len(self.truth)))
        plain[-1] = plain[-2]
        D, plain = self.rows(units[:, None] * plain)
        widths = units * rng.choice([0.3, 1, 3], (2, count)) * (np.arange(count) > 0)
        centre = plain @ (self.truth + rng.standard_normal(len(self.truth)))
        lower, upper = self.rounded(centre + widths * [[-1], [1]])
        rows = cp.multiply(1 / units, plain @ self.w)
        return (D, lower, upper), [rows >= lower / units, rows <= upper / units]

    def done(self, solve, data, cost, constraints=()):
        clarabel(cost, constraints, 1e-13)  # Its x can be off by the root of that.
        condition = np.linalg.cond(np.float64(self.X) / self.scales) ** 2
        data = tuple(map(self.rounded, data))
        return Drawn(solve, data, self.back @ self.w.value, self.scales, condition)


@jax.jit
def _quantile(X, y, tau, level, weights):
    penalty = prox.Composed(prox.Pinball(tau, level), -X, y) + prox.L1(weights)
    return jf.solve(None, penalty, 0 * X[0])


def quantile(d):
    y, tau = d.targets(), d.rounded(d.rng.uniform(0.1, 0.9))
    weights = d.rng.choice([0, 1]) * d.X.std(0) * 10 ** d.rng.uniform(-1, 1)
    cost = cp.sum(cp.abs(y - d.fit) / 2 + (tau - 0.5) * (y - d.fit)) + weights @ cp.abs(d.x)
    return d.done(_quantile, (d.X, y, tau, d.level, d.level * weights), cost)


@jax.jit
def _svm(D, weights):
    return jf.solve(None, prox.Composed(prox.Hinge(), D) + prox.SquaredL2(weights), 0 * D[0])


def svm(d):
    labels, ridge = d.labels(), 10 ** d.rng.uniform(-2, 1) * (np.arange(len(d.truth)) > 0)
    ridge = d.rounded(ridge * (d.X.var(0) if d.rng.random() < 0.5 else 1))
    cost = cp.sum(cp.pos(1 - cp.multiply(labels, d.fit)))
    cost += cp.sum_squares(cp.multiply(ridge**0.5, d.x)) / 2
    return d.done(_svm, (labels[:, None] * d.X, ridge), cost)


@jax.jit
def _bounded(X, y, D, lower, upper):
    return jf.solve(smooth.LeastSquares(X, y), prox.Composed(prox.Box(lower, upper), D))


def bounded(d):
    y, (rows, constraints) = d.targets(), d.bounds(len(d.truth) + 2)
    return d.done(_bounded, (d.X, y, *rows), cp.sum_squares(d.fit - y) / len(y), constraints)


@jax.jit
def _logistic(X, y, D, lower, upper):
    return jf.solve(smooth.Logistic(X, y), prox.Composed(prox.Box(lower, upper), D))


def logistic(d):
    y, (rows, constraints) = d.labels(), d.bounds(len(d.truth) + 2)
    cost = cp.sum(cp.logistic(-cp.multiply(y, d.fit))) / len(y)
    return d.done(_logistic, (d.X, y, *rows), cost, constraints)


@jax.jit
def _fused(X, y, weight, own):
    penalty = prox.Composed(prox.L1(weight), lambda x: (own * x)[2:] - (own * x)[1:-1])
    return jf.solve(smooth.LeastSquares(X, y), penalty + prox.L1(weight * own))


def fused(d):
    y, weight, own = d.targets(), d.rounded(10 ** d.rng.uniform(-4, -1)), d.X.std(0)
    cost = cp.norm1(cp.diff(cp.multiply(own, d.x)[1:])) + own @ cp.abs(d.x)
    cost = cp.sum_squares(d.fit - y) / len(y) / 2 + weight * cost
    return d.done(_fused, (d.X, y, weight, own), cost)


@jax.jit
def _groups(X, y, D, weight):
    groups = prox.GroupL2(weight, np.arange(len(D)) // 3)
    return jf.solve(smooth.LeastSquares(X, y), prox.Composed(groups, D))


def groups(d):
    (D, plain), y = d.rows(d.rng.standard_normal((9, len(d.truth)))), d.targets()
    weight = d.rounded(10 ** d.rng.uniform(-2, 0))
    cost = weight * sum(cp.norm(own @ d.w) for own in np.split(plain, 3))
    rough = d.done(_groups, (d.X, y, D, weight), cp.sum_squares(d.fit - y) / len(y) / 2 + cost)
    # On a curved face Clarabel stops early, so Newton steps follow.
    gradient = lambda w, _: (d.plain @ w - y) @ d.plain / len(y)
    found = exact(gradient, lambda _: Groups(plain, 3, weight), {}, {}, d.w.value)
    return rough._replace(x=d.back @ found.x)


@jax.jit
def _ball(X, y, radius, weights):
    return jf.solve(None, prox.Composed(prox.L2Ball(radius), X, -y) + prox.L1(weights), 0 * X[0])


def ball(d):
    y, weights = d.targets(), d.rounded(d.level * d.scales)
    least = np.linalg.lstsq(d.plain, np.float64(y))[1][0] ** 0.5
    radius = d.rounded(least + (np.linalg.norm(y) - least) * 10 ** d.rng.uniform(-2, -0.3))
    inside = [cp.norm(d.fit - y) <= radius]
    return d.done(_ball, (d.X, y, radius, weights), weights / d.level @ cp.abs(d.x), inside)


_program = jax.jit(jf.qp.solve)


def program(d, rank=1):
    (D, lower, upper), constraints = d.bounds(len(d.truth) + 4)
    P = d.rounded(rank * d.level * np.float64(d.X).T @ d.X / len(d.X))
    P, q = np.maximum(P, P.T), d.rounded(-d.level * d.targets() @ np.float64(d.X) / len(d.X))
    plain = d.back.T @ np.float64(P) @ d.back / d.level
    if np.linalg.eigvalsh(plain)[0] < 0.1 * rank:  # Rounding has changed the problem.
        return Drawn(_program, (P, q, D, lower, upper), None, d.scales, np.inf)
    cost = cp.quad_form(d.w, cp.psd_wrap((plain + plain.T) / 4)) + q / d.level @ d.x
    return d.done(_program, (P, q, D, lower, upper), cost, constraints)


def linear(d):
    return program(d, rank=0)


class _Inputs(NamedTuple):
    x: jax.Array
    status: jax.Array


@jax.jit
def _plan(A, B, Q, R, C, limits, most, x0):
    rows = C, np.zeros((len(C), len(R)), C.dtype), -limits, limits
    problem = jf.mpc.linear(A, B, Q, R, _HORIZON, u_bounds=(-most, most), constraints=rows)
    sol = jf.mpc.solve(problem, x0)
    return _Inputs(sol.inputs.ravel(), sol.status)


def plan(d):
    """The disguise is of the states. Two of them have bounds that the inputs can just keep."""
    rng, n, M, back = d.rng, len(d.truth), d.M, d.back
    A = np.linalg.qr(rng.standard_normal((n, n)))[0] * rng.uniform(0.8, 1.1, n)[None]
    most, (C, plain) = d.rounded(10 ** rng.uniform(-3, 3, 2)), d.rows(np.eye(n)[-2:])
    A, B = d.rounded(back @ A @ M), d.rounded(back @ rng.standard_normal((n, 2)) / most[None])
    Q, x0 = d.rounded(M.T @ M), d.rounded(back @ (2 * d.truth * (np.arange(n) < n - 2)))
    R, weight = d.rounded(10 ** rng.uniform(-2, 0) / most**2), back.T @ np.float64(Q) @ back
    w, u = cp.Variable((_HORIZON + 1, n)), cp.Variable((_HORIZON, 2))
    steps = w[:-1] @ (M @ A @ back).T + u @ (M @ B * most[None]).T
    plant = [w[0] == M @ x0, w[1:] == steps, cp.abs(u) <= 1]
    limit = d.rounded(1.2 * clarabel(cp.max(cp.abs(w[:-1] @ plain.T)), plant) + 0.1)
    data = A, B, Q, np.diag(R), C, np.full(2, limit), most, x0
    if np.linalg.eigvalsh(weight)[0] < 0.1:  # Rounding has changed the problem.
        return Drawn(_plan, data, None, d.scales, np.inf)
    cost = cp.sum_squares(w @ np.linalg.cholesky(weight)) + cp.sum_squares(
        u @ np.diag(R**0.5 * most)
    )
    clarabel(cost, [*plant, cp.abs(w[:-1] @ plain.T) <= limit])
    # Each step of the plant is rounded anew, so that is the condition of merely simulating it.
    condition = _HORIZON * np.linalg.cond(M / np.linalg.norm(M, axis=0)[None]) ** 2
    return Drawn(
        _plan, data, (u.value * most[None]).ravel(), np.tile(1 / most, _HORIZON), condition
    )


FAMILIES = [quantile, svm, bounded, logistic, fused, groups, ball, program, linear, plan]
