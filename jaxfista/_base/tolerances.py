"""What `converged` promises, and how much further a solve goes when it can."""

from jaxfista._jax.tree import Tree, epsilon

# A warm start arrives without the metric that it converged in, and a fresh gradient has rounding of
# its own. Either can raise the residual of a solved problem by up to this factor.
WARM_START_MARGIN = 16
# The share of a verdict's allowance that the multiplier Newton method aims for. Near a solution
# each of its rounds gains digits, so they are cheap.
NEWTON_AIM = 1e-5
# For a penalty with no exact prox: the share of τ to aim for once τ is met, and the steps times
# entries of x to spend on that. The budget polishes a small problem, and barely delays an image.
_POLISH_FLOAT64, _POLISH_FLOAT32 = (1e-5, 2**23), (0.02, 2**19)


def _is_double(like: Tree) -> bool:
    return epsilon(like) < 1e-10


def guarantee(like: Tree) -> float:
    """Return τ, the relative residual that the default test promises."""
    return 1e-9 if _is_double(like) else 1e-4


def longest_newton_step(like: Tree) -> float:
    """Return the longest that passes, relative to x: a fifth of the distance that is promised."""
    return 2e-6 if _is_double(like) else 2e-3


def faintest_curvature(like: Tree) -> float:
    """Return the share of the diagonal below which a gradient's rounding can outweigh that step."""
    return 1e-10 if _is_double(like) else 1e-6


def negligible_slope(like: Tree) -> float:
    """Return the relative slope that could hide no longer step, even at that curvature."""
    return faintest_curvature(like) * longest_newton_step(like)


def least_guarantee(like: Tree) -> float:
    """Return what a program promises of the rows that are hardest to resolve."""
    return 1e-6 if _is_double(like) else 1e-3


def composed_guarantee(like: Tree) -> float:
    """Return τ for a penalty with no exact prox. On an image, multipliers converge sublinearly."""
    return 1e-5 if _is_double(like) else 1e-3


def composed_aim(like: Tree) -> tuple[float, int]:
    """Return the share of that τ to aim for, and the steps times entries of x to spend on it."""
    return _POLISH_FLOAT64 if _is_double(like) else _POLISH_FLOAT32


def first_aim(like: Tree) -> float:
    """Return the relative residual that FISTA first aims for, so that one verdict is enough."""
    return max(1e-12, 4 * epsilon(like))


def derivative_guarantee(like: Tree) -> float:
    """Return the estimated relative error above which a derivative is NaN."""
    return 1e-5 if _is_double(like) else 1e-2


def derivative_aim(like: Tree) -> float:
    """Return the one at which its refinement stops."""
    return 1e-8 if _is_double(like) else 3e-4
