"""Derivatives of a minimiser in NumPy and float64, with no part of jaxfista.

The problem is to minimise h(x) + k(Dx), for numbers p. Clarabel finds the active set, Newton's
method solves the optimality conditions on it, and the implicit function theorem does the rest.
Formulas are differentiated by complex steps, so they must be analytic on each piece.
"""

from typing import NamedTuple

import numpy as np
from common import clarabel
from optional import cp

STEP = 1e-30


def clip(v, low, high):
    return np.where(v.real < np.real(low), low, np.where(v.real > np.real(high), high, v))


class Rows(NamedTuple):
    """lower ≤ Dx ≤ upper, or else a cost of `ceiling` for each unit. L1 has both bounds at zero."""

    D: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    ceiling: np.ndarray = np.inf

    def multipliers(self, v):
        return clip(v - clip(v, self.lower, self.upper), -self.ceiling, self.ceiling)

    def margin(self, v):
        """Return how far v is from a kink."""
        soft = np.stack([v - self.lower + self.ceiling, v - self.upper - self.ceiling])
        hard = np.where(self.lower == self.upper, np.inf, [v - self.lower, v - self.upper])
        return min(np.abs(soft).min(), np.abs(hard).min())

    def cost(self, z):
        lower, upper, ceiling = np.broadcast_arrays(*self[1:], np.zeros(z.size))[:3]
        cost, constraints = 0, []
        for sign, bound in ((1, upper), (-1, lower)):
            hard, soft = (np.isfinite(bound) & f(ceiling) for f in (np.isinf, np.isfinite))
            constraints += [sign * (z[hard] - bound[hard]) <= 0] if hard.any() else []
            cost += ceiling[soft] @ cp.pos(sign * (z[soft] - bound[soft])) if soft.any() else 0
        return cost, constraints


class Groups(NamedTuple):
    """weight·Σ‖z‖, over the runs of `size` rows of Dx."""

    D: np.ndarray
    size: int
    weight: float

    def lengths(self, v):
        return np.repeat(np.sqrt(np.sum(v.reshape(-1, self.size) ** 2, axis=1)), self.size)

    def multipliers(self, v):
        return v * self.weight / clip(self.lengths(v), self.weight, np.inf)

    def margin(self, v):
        return np.abs(self.lengths(v) - self.weight).min()

    def cost(self, z):
        return self.weight * cp.sum(cp.norm(cp.reshape(z, (-1, self.size), "C"), axis=1)), []


class Exact(NamedTuple):
    x: np.ndarray
    changes: np.ndarray  # of x, with a row for each direction
    margin: float  # to the nearest kink, beside the size of x
    condition: float  # of the optimality conditions


def jacobian(fn, at):
    return np.stack([fn(at + 1j * STEP * unit).imag / STEP for unit in np.eye(len(at))], axis=1)


def exact(gradient, penalty, p, directions, x):
    """Start near x. `gradient(x, p)` is that of h, `penalty(p)` is k, and all are about 1."""
    k, H = penalty(p), jacobian(lambda x: gradient(x, p), x)
    u, z = cp.Variable(len(x)), cp.Variable(len(k.D))
    (cost, constraints), link = k.cost(z), k.D @ u == z
    cost += cp.quad_form(u, cp.psd_wrap((H + H.T) / 2)) / 2 + (gradient(x, p) - H @ x) @ u
    clarabel(cost, [link, *constraints])

    def conditions(pair, p):
        (x, y), k = np.split(pair, [len(H)]), penalty(p)
        return np.r_[gradient(x, p) + y @ k.D, y - k.multipliers(y + k.D @ x)]

    pair = np.r_[u.value, link.dual_value]
    for _ in range(12):
        x, y = np.split(pair, [len(H)])
        J = jacobian(k.multipliers, y + k.D @ x)
        H = jacobian(lambda x: gradient(x, p), x)
        K = np.block([[H, k.D.T], [-J @ k.D, np.eye(len(y)) - J]])
        inverse, residual = np.linalg.pinv(K, rcond=1e-13), conditions(pair, p)
        if solved := np.abs(residual).max() < 1e-13 * max(np.abs(pair).max(), 1):
            break
        pair = pair - inverse @ residual
    moved = ({**p, name: p[name] + 1j * STEP * d} for name, d in directions.items())
    changes = [-inverse[: len(x)] @ conditions(pair, own).imag / STEP for own in moved]
    margin = solved * k.margin(y + k.D @ x) / max(np.abs(x).max(), 1)
    return Exact(x, np.array(changes), margin, np.linalg.norm(K, 2) * np.linalg.norm(inverse, 2))
