"""Which methods a program holds: one route, and at most one fallback, from types and shapes alone.

Each costs every user compile time. So a method is here only where it at least halves the time of a
typical problem of that shape, or is needed to converge.
"""

from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np
from jax import Array

from jaxfista import restart
from jaxfista._composed.nested import NestedFista
from jaxfista._composed.saddle import has_flat_faces, images
from jaxfista._composed.solvers import Forming, LinearSolver, Probing
from jaxfista._composed.task import ComposedTask
from jaxfista._jax import tree, vector
from jaxfista._jax.node import replace
from jaxfista._linear import Dense
from jaxfista._linear.banded import BAND
from jaxfista._methods.base import Method, Setting
from jaxfista._methods.expansion import HessianForm, gram, through_float32
from jaxfista._methods.fista import Fista
from jaxfista._methods.quasi_newton import PAIRS
from jaxfista._methods.safeguard import SHARE
from jaxfista._methods.shortcuts import Formed, OnWorkingSet
from jaxfista._methods.subproblems import Source, Subproblem, Subproblems
from jaxfista._methods.task import Observed, ProxTask
from jaxfista._multipliers.method import MultiplierNewton, MultiplierNotes
from jaxfista._multipliers.program import PrimalDual
from jaxfista._optimality.newton import Shortcut
from jaxfista._problem.problem import ProxProblem
from jaxfista.smooth._quadratic import Hessian, QuadraticForm
from jaxfista.smooth._rows import RowSum, regression

ProxMethod: TypeAlias = Method[ProxTask, Any, Array, Observed]
ComposedMethod: TypeAlias = Method[ComposedTask, Any, PrimalDual, MultiplierNotes]

# A measured step costs two to three bare ones. Longer stretches overshoot the best restart.
_STRETCH = 8
_STRETCH_CAPACITY = 16  # of LCR's ring, which then tests every stretch of runs of 500 steps
# These need to see f only now and then. The other schemes compare or count single steps.
_PATIENT = restart.LCR, restart.Never

# A Hessian costs about an iteration for every three columns. Up to the first width the finish that
# it allows repays that even for a wide A. A batch that shares A pays only once.
_CHEAP_HESSIAN, _OWN_HESSIAN, _SHARED_HESSIAN = 128, 512, 4096
# Each entry of x costs a Hessian one product. That pays up to the first size, or up to the second
# where a gradient is so dear that L-BFGS pays too.
_AUTOMATIC_HESSIAN = 256, 64
_DEAR_GRADIENT = (
    1024  # numbers for each entry of x: the steps on an L-BFGS model cost about as much
)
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

_DEAREST = 2**16  # steps of a route for one of FISTA behind it, so that counts stay within 32 bits

# Entries of a composed x: up to which a dense Hessian is fast or possible, or a banded one is.
_FAST_DENSE, _LARGEST_DENSE, _LONGEST_BANDED = 512, 2048, 2**17
# D is formed for up to so many entries of x, if some face is curved or none is, and of D.
_FORMED, _LARGEST_FORMED = (128, _FAST_DENSE), 2**26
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


def for_exact_prox(problem: ProxProblem, x: Array, setting: Setting) -> tuple[ProxMethod, ...]:
    """Return the methods for a problem whose metric, if that is fixed, has been chosen."""
    inner, term = Fista(show=setting.progress), regression(problem.smooth, x)
    guarded = problem.adaptive and problem.convex and type(problem.restart) is restart.LCR
    plain = replace(inner, share=SHARE) if guarded else inner
    if not problem.adaptive or not setting.shortcuts or setting.spread:
        return (plain,)
    if isinstance(problem.smooth, QuadraticForm):
        return (_with_finish(plain, problem, x, len(x), setting.batch),)

    def behind(dearer: int) -> Fista:
        """Return FISTA beside a method of whose steps each of its own costs so many."""
        return replace(plain, share=SHARE * min(dearer, _DEAREST)) if guarded else plain

    def kind(size: int | None) -> Subproblem:
        assert term is not None
        # Coupled rows make a Hessian dear, and each set already costs a pass over A.
        pays = size is None or not term.couples_rows
        form = _hessian(problem, term, x, size or width, dense=True) if pays else None
        finished = _with_finish(inner, problem, x, size or width, 1)
        return Subproblem(size, form, finished if form in (gram, Source.EXACT) else inner)

    def with_newton() -> tuple[ProxMethod, ...]:
        """Return FISTA, and behind it proximal Newton for any smooth term."""
        work = sum(leaf.size for leaf in jax.tree.leaves(problem.smooth))
        if (source := _source(problem, x, work)) is None:
            return (plain,)
        exact = source is Source.EXACT
        solver = _with_finish(inner, problem, x, x.size, 1) if exact else inner
        step = x.size * (x.size if exact else 4 * PAIRS)
        patience = x.size // 2 if exact else 1
        newton = Subproblems((Subproblem(None, source, solver),), patience, workspace=work + step)
        return behind(max(work // step, 1)), newton

    if term is None:
        return with_newton()
    (height, width), dense = term.matrix.shape, isinstance(term.A, Dense)
    sharing = setting.batch if setting.shares_matrix else 1
    if sizes := working_sets(problem, x, setting):
        sets = Subproblems(tuple(map(kind, sizes)), workspace=height * sizes[-1])
        if sharing >= _SET_BATCH and width <= _SET_BATCH_WIDTH:
            return plain, replace(sets, patience=_SET_BATCH_STEPS)
        return sets, behind(term.matrix.cost // (height * sizes[0]))

    if not term.traits.quadratic:
        # Plain steps of a batch that shares A are one fast product, and its Hessians are not.
        if not _hessian(problem, term, x, width, dense and sharing == 1):
            return with_newton() if sharing == 1 else (plain,)
        newton = Subproblems((kind(None),), workspace=height * x.size)
        if _CHEAP_HESSIAN < x.size < term.loss.target.size // 2:  # Plain steps may be done sooner.
            return plain, replace(newton, patience=x.size // 2)
        # The route's steps multiply by its Hessian, and FISTA's twice by A.
        dearer = max(2 * term.matrix.cost // (width * x.size), _SET_SHARE)
        return (newton, behind(dearer)) if guarded else (newton,)

    unweighted = term.loss.sample_weight is None  # Weights would give each member its own matrix.
    most = _SHARED_HESSIAN if sharing >= _BATCH and unweighted else _OWN_HESSIAN
    form = _hessian(problem, term, x, width, dense, most)
    if form is gram:
        plain = _with_finish(plain, problem, x, width, setting.batch)
    elif form is None or isinstance(form, Source) or not (setting.batch == 1 or unweighted):
        return (plain,)
    return (replace(plain, hessian=form(term, problem.metric)),)


def for_verdict(
    problem: ProxProblem, x: Array, setting: Setting, route: ProxMethod
) -> Shortcut | None:
    """Return the route's way to multiply by the Hessian, if that is faster than the term's."""
    if isinstance(route, Fista) and route.hessian is not None:
        return Formed(route.hessian)
    # The products of a batch are one matrix product, and its sets would each need a copy.
    sizes = working_sets(problem, x, setting) if setting.batch == 1 and problem.adaptive else []
    return OnWorkingSet(sizes[-1]) if sizes else None


def cheaper_hessian(problem: ProxProblem, x: Array, setting: Setting) -> Hessian | None:
    """Return the route's Hessian, if A is so large that it repays a derivative's second solver."""
    term, route = regression(problem.smooth, x), for_exact_prox(problem, x, setting)[0]
    pays = term is not None and term.matrix.cost >= _CACHED_MATRIX
    return route.hessian if pays and isinstance(route, Fista) else None


def _hessian(
    problem: ProxProblem,
    term: RowSum,
    x: Array,
    columns: int,
    dense: bool,
    most: int = _OWN_HESSIAN,
) -> HessianForm | Source | None:
    """Return the kind of Hessian that pays on so many columns, if any does."""
    quadratic = term.traits.quadratic
    # Outputs with their own weights share no Gram matrix, and a line search relies on convexity.
    if term.loss._weighs_entries if quadratic else not problem.convex:
        return None
    height, outputs = term.matrix.shape[0], 1 if quadratic else x.size // len(x)
    if columns * outputs <= max(_CHEAP_HESSIAN, min(2 * height * outputs - 1, most * dense)):
        return gram if quadratic else Source.EXACT
    large = dense and height * columns >= _CACHED_MATRIX and x.dtype == np.float64
    return through_float32 if large and quadratic else None


def _source(problem: ProxProblem, x: Array, work: int) -> Source | None:
    """Return the Hessian that pays for a term that holds so many numbers, if any does."""
    if tree.is_complex(x) or not (problem.has_convex_penalty and isinstance(x, jax.Array)):
        return None
    is_dear = work >= _DEAR_GRADIENT * x.size
    if x.size <= _AUTOMATIC_HESSIAN[is_dear] and problem.smooth.has_hessian(x):
        return Source.EXACT
    return Source.PAIRS if is_dear else None


def _with_finish(method: Fista, problem: ProxProblem, x: Array, size: int, batch: int) -> Fista:
    entrywise = problem.penalty.piecewise is not None and (
        problem.convex or not problem.smooth.traits.quadratic
    )
    if not entrywise or x.ndim != 1 or size > _LARGEST_FINISH:
        return method
    # Even at its sublinear rate FISTA reaches float32's tolerance, and a batch's steps are cheap.
    if batch >= _LARGE_BATCH and x.dtype == np.float32:
        return method
    members = 1 if batch < _BATCH else min(batch, _LARGE_BATCH)
    return replace(method, patience=max(_FINISH_STEPS, size // 4) * members)


def working_sets(problem: ProxProblem, x: Array, setting: Setting) -> list[int]:
    """Return the sizes of the working sets to try in turn: none, one or two."""
    term = regression(problem.smooth, x)
    if term is None or not problem.penalty.empties_rows or setting.spread or not setting.shortcuts:
        return []
    height, width = term.matrix.shape
    most = min(width, term.matrix.cost // height) // _SET_SHARE
    if most < _SMALL_SET or (isinstance(term.A, Dense) and width < 2 * height):
        return []
    # An entrywise penalty rarely leaves more non-zeros than A has rows.
    support = height if problem.penalty.term.separable else _COUPLED_SUPPORT * height
    large = 2 ** int(np.log2(min(most, 2 * support)))
    small = _SMALL_SET if large < _LARGE_SET else 2 * _SMALL_SET
    return [small, large] if large > small else [small]


class ComposedRoute(NamedTuple):
    """The methods for a penalty with no exact prox."""

    methods: tuple[ComposedMethod, ...]
    solver: LinearSolver | None = None  # of the Newton steps
    judges: bool = False  # Whether they are cheap enough to be part of the default test.


def for_composed(problem: ProxProblem, x: Array, setting: Setting, scale: Array) -> ComposedRoute:
    """Return the route, for a metric that starts at this `scale`."""
    if setting.spread or not problem.smooth.has_hessian(x):
        return ComposedRoute((NestedFista(scale),))
    size = vector.as_real(x).size
    rows = sum(own.size for own in jax.tree.leaves(jax.eval_shape(images, problem, x)))
    if setting.band is not None:
        alone: ComposedMethod = MultiplierNewton(workspace=rows + size * (1 + 4 * setting.band))
        return ComposedRoute((alone,), Probing(setting.band, diagonal=not setting.band), True)
    # One long signal, perhaps with a few channels, may have a banded Hessian.
    is_signal = size <= min(_LONGEST_BANDED, BAND // 2 * max(x.shape[:1], default=1))
    is_small, dense = size <= _FAST_DENSE, size <= _LARGEST_DENSE
    judges = problem.convex and (is_small or is_signal)
    if not (judges or (setting.shortcuts and (dense or is_signal))):
        return ComposedRoute((NestedFista(scale),))
    is_formed = size <= _FORMED[has_flat_faces(problem, x)] and size * rows <= _LARGEST_FORMED
    solver = Forming() if is_formed else Probing(BAND * (is_signal and not is_small), dense)
    workspace = 4 * size * (size + rows * is_formed)
    if judges and size <= _SMALL_PROGRAM and setting.shortcuts and not setting.trace:
        return ComposedRoute((MultiplierNewton(workspace=workspace),), solver, judges)
    patience = min(_TRY_STEPS[0] + size**2 // _TRY_ENTRIES, _TRY_STEPS[1])
    newton: ComposedMethod = MultiplierNewton(patience, _NEWTON_TRIES, workspace=workspace)
    return ComposedRoute((NestedFista(scale, 2 * patience), newton), solver, judges)


def for_derivative(route: ComposedRoute, x: Array) -> tuple[LinearSolver, bool]:
    """Return the linear solver of a composed problem's derivative, and whether it is dense."""
    if route.judges and isinstance(solver := route.solver, Probing):
        return replace(solver, diagonal=True), solver.dense
    # Only a factorisation gives the digits of float64, but it takes ten times as long.
    if route.solver is not None and (route.judges or tree.real_dtype(x) == np.float64):
        return route.solver, vector.as_real(x).size <= _LARGEST_DENSE
    return Probing(0, diagonal=True), False


def for_program(dual: Method, variables: int | None = None) -> tuple[Method, ...]:
    """Return the methods for a plan or a batch of QPs, or for one QP with so many `variables`."""
    newton: Method = MultiplierNewton()
    return (newton,) if variables is not None and variables <= _SMALL_PROGRAM else (dual, newton)
