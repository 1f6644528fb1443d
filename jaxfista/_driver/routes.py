"""Which methods a program holds: one route, and at most one fallback, from types and shapes alone.

Each costs every user compile time. So a method is here only where it at least halves the time of a
typical problem of that shape, or is needed to converge.
"""

from typing import Any

import jax
import numpy as np

from jaxfista import restart
from jaxfista._composed.nested import NestedFista
from jaxfista._jax import tree
from jaxfista._jax.node import replace
from jaxfista._jax.tree import Tree
from jaxfista._linear import Dense
from jaxfista._linear.banded import BAND
from jaxfista._methods.base import Method, Setting
from jaxfista._methods.expansion import Float32Hessian, Hessian
from jaxfista._methods.fista import Fista
from jaxfista._methods.multipliers import MultiplierNewton
from jaxfista._methods.subproblems import Subproblem, Subproblems
from jaxfista._problem.problem import ProxProblem
from jaxfista.prox._piecewise import Piecewise
from jaxfista.smooth._curvature import is_twice_differentiable
from jaxfista.smooth._data import regression
from jaxfista.smooth._quadratic import Quadratic

# A measured step costs two to three bare ones. Longer stretches overshoot the best restart.
_STRETCH = 8
_STRETCH_CAPACITY = 16  # of LCR's ring, which then tests every stretch of runs of 500 steps
# These need to see f only now and then. The other schemes compare or count single steps.
_PATIENT = restart.LCR, restart.Never

# A Hessian costs about an iteration for every three columns. Up to the first width the finish that
# it allows repays that even for a wide A. A batch that shares A pays only once.
_CHEAP_HESSIAN, _OWN_HESSIAN, _SHARED_HESSIAN = 128, 512, 4096
_CACHED_MATRIX = 2**17  # A smaller float64 A sits in the cache, so float32 products gain nothing.

_LARGEST_FINISH = 1024  # Its time is cubic in the entries.
_FINISH_STEPS = 12  # A finish takes as long as so many steps, or one for every four entries.
# From the first size, a batch's steps are matrix products. At the second they cost each member so
# little that a finish, which it needs for itself, takes that many times as many.
_BATCH, _LARGE_BATCH = 8, 64

_SMALL_SET = 128  # columns; smaller sets cost as much, in the fixed costs of their steps
_LARGE_SET = 1024  # Where the second size is this large, the first is doubled to narrow the gap.
_SET_SHARE = 4  # A set must be this many times cheaper to multiply by than all of A.
_COUPLED_SUPPORT = 16  # times the rows of A: how many non-zeros groups or SLOPE may well leave
# A batch of this many, on at most so many columns, first takes so many steps together.
_SET_BATCH, _SET_BATCH_WIDTH, _SET_BATCH_STEPS = 32, 2048, 1024

# Entries of a composed x: up to which a dense Hessian is fast or possible, or a banded one is.
_FAST_DENSE, _LARGEST_DENSE, _LONGEST_BANDED = 512, 2048, 2**17
# A try of Newton's method takes as long as 500 steps and one for every 50 entries of its Hessian.
_TRY_STEPS, _TRY_ENTRIES = (500, 30_000), 50
_NEWTON_TRIES = 3  # A try that fails from a poor start may succeed from a better one.
_SMALL_PROGRAM = 64  # variables, at which Newton's method alone is about as fast as with the dual


def in_stretches(problem: ProxProblem, setting: Setting) -> ProxProblem:
    """Return the problem with bare steps between its measured ones, unless every step is wanted."""
    if setting.trace or not problem.adaptive or type(problem.restart) not in _PATIENT:
        return problem
    scheme = restart._with_capacity(problem.restart, _STRETCH_CAPACITY)
    return replace(problem, restart=scheme, stretch=_STRETCH)


def for_exact_prox(problem: ProxProblem, x: Tree, setting: Setting) -> tuple[Method, ...]:
    """Return the methods for a problem whose metric, if that is fixed, has been chosen."""
    plain, term = Fista(show=setting.progress), regression(problem.smooth, x)
    if not problem.adaptive or not setting.shortcuts or setting.spread:
        return (plain,)
    if isinstance(problem.smooth, Quadratic):
        return (_with_finish(plain, problem, x, len(x), setting.batch),)
    if term is None:
        return (plain,)

    def kind(size: int | None) -> Subproblem:
        # A mere bound on the Hessian takes many Newton steps, and each set costs a pass over A.
        exact = term._has_exact_hessian or size is None
        form = _hessian(problem, x, size or width, dense=True) if exact else None
        finished = _with_finish(plain, problem, x, size or width, 1)
        return Subproblem(size, form, finished if form is Hessian else plain)

    (height, width), dense = term.A.shape, isinstance(term.A, Dense)
    sharing = setting.batch if setting.shares_matrix else 1
    if sizes := working_sets(problem, x, setting):
        sets = Subproblems(tuple(map(kind, sizes)), workspace=height * sizes[-1])
        if sharing >= _SET_BATCH and width <= _SET_BATCH_WIDTH:
            return plain, replace(sets, patience=_SET_BATCH_STEPS)
        return sets, plain

    if not term._traits.quadratic:
        # Plain steps of a batch that shares A are one fast product, and its Hessians are not.
        if not _hessian(problem, x, width, dense and sharing == 1):
            return (plain,)
        newton = Subproblems((kind(None),), workspace=height * x.size)
        if _CHEAP_HESSIAN < x.size < term.target.size // 2:  # Plain steps may well be done sooner.
            return plain, replace(newton, patience=x.size // 2)
        return (newton,)

    unweighted = term.sample_weight is None  # Weights would give each member a matrix of its own.
    most = _SHARED_HESSIAN if sharing >= _BATCH and unweighted else _OWN_HESSIAN
    form = _hessian(problem, x, width, dense, most)
    if form is Hessian:
        plain = _with_finish(plain, problem, x, width, setting.batch)
    elif form is None or not (setting.batch == 1 or unweighted):
        return (plain,)
    return (replace(plain, hessian=form.of(problem)),)


def _hessian(
    problem: ProxProblem, x: Any, columns: int, dense: bool, most: int = _OWN_HESSIAN
) -> type[Hessian] | None:
    """Return the kind of Hessian that pays on so many columns, if any does."""
    term: Any = problem.smooth
    # Outputs with their own weights share no Gram matrix, and a line search relies on convexity.
    if term._weighs_entries if term._traits.quadratic else not problem.convex:
        return None
    height, outputs = term.A.shape[0], 1 if term._traits.quadratic else x.size // len(x)
    if columns * outputs <= max(_CHEAP_HESSIAN, min(2 * height * outputs - 1, most * dense)):
        return Hessian
    large = dense and height * columns >= _CACHED_MATRIX and x.dtype == np.float64
    return Float32Hessian if large and term._traits.quadratic else None


def _with_finish(method: Fista, problem: ProxProblem, x: Any, size: int, batch: int) -> Fista:
    entrywise = isinstance(problem.penalty, Piecewise) and problem.convex
    if not entrywise or x.ndim > 1 or size > _LARGEST_FINISH:
        return method
    # Even at its sublinear rate FISTA reaches float32's tolerance, and a batch's steps are cheap.
    if batch >= _LARGE_BATCH and x.dtype == np.float32:
        return method
    members = 1 if batch < _BATCH else min(batch, _LARGE_BATCH)
    return replace(method, patience=max(_FINISH_STEPS, size // 4) * members)


def working_sets(problem: ProxProblem, x: Tree, setting: Setting) -> list[int]:
    """Return the sizes of the working sets to try in turn: none, one or two."""
    term = regression(problem.smooth, x)
    if term is None or not problem.penalty._empties_rows or setting.spread or not setting.shortcuts:
        return []
    height, width = term.A.shape
    most = min(width, term.A.cost // height) // _SET_SHARE
    if most < _SMALL_SET or (isinstance(term.A, Dense) and width < 2 * height):
        return []
    # An entrywise penalty rarely leaves more non-zeros than A has rows.
    support = height if problem.penalty.separable else _COUPLED_SUPPORT * height
    large = 2 ** int(np.log2(min(most, 2 * support)))
    small = _SMALL_SET if large < _LARGE_SET else 2 * _SMALL_SET
    return [small, large] if large > small else [small]


def for_composed(problem: ProxProblem, x: Tree, setting: Setting, scale: Any) -> tuple[Method, ...]:
    """Return the methods for a penalty with no exact prox, whose metric starts at this `scale`."""
    leaves, size = jax.tree.leaves(x), tree.ravel(x)[0].size
    # One long signal, perhaps with a few channels, may have a banded Hessian.
    longest = min(_LONGEST_BANDED, BAND // 2 * max(leaves[0].shape[:1], default=1))
    forms = size <= _LARGEST_DENSE, len(leaves) == 1 and _FAST_DENSE < size <= longest
    usable = setting.shortcuts and not setting.spread and any(forms)
    if not (usable and is_twice_differentiable(problem.smooth, x)):
        return (NestedFista(scale),)
    patience = min(_TRY_STEPS[0] + size**2 // _TRY_ENTRIES, _TRY_STEPS[1])
    newton = MultiplierNewton(patience, _NEWTON_TRIES, forms, workspace=4 * size**2)
    return NestedFista(scale, 2 * patience), newton


def for_program(dual: Method, variables: int | None = None) -> tuple[Method, ...]:
    """Return the methods for a plan or a batch of QPs, or for one QP with so many `variables`."""
    newton = MultiplierNewton()
    return (newton,) if variables is not None and variables <= _SMALL_PROGRAM else (dual, newton)
