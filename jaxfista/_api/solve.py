"""`solve`: check the input, find the minimiser, attach its derivatives."""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxfista._base.input import Checks, all_hold, as_count, as_flag, as_scalar, is_traced
from jaxfista._base.solution import Solution, WarmStart
from jaxfista._base.status import Status, announce, has_point, has_status
from jaxfista._composed.duals import duals, has_duals
from jaxfista._composed.program import ComposedProgram
from jaxfista._derivatives.composed import ComposedStep
from jaxfista._derivatives.exact import ProxStep
from jaxfista._derivatives.fixed_point import FixedPoint
from jaxfista._derivatives.options import Implicit
from jaxfista._derivatives.unrolled import Unrolled, unroll
from jaxfista._driver.dispatch import in_setting, lazily
from jaxfista._driver.minimise import with_exact_prox, with_multipliers
from jaxfista._jax import closure, tree
from jaxfista._jax.leaves import reveal
from jaxfista._jax.masking import guarded
from jaxfista._jax.node import Node, replace
from jaxfista._jax.progress import close
from jaxfista._jax.tree import Tree
from jaxfista._linear.layout import Layout
from jaxfista._methods.base import Setting
from jaxfista._problem.intercept import Variables, centre
from jaxfista._problem.problem import Limits, ProxProblem, bind, layout_for
from jaxfista._problem.terms import Terms, exactly, fit, gather
from jaxfista._problem.warm import fitted, start_of
from jaxfista.restart import LCR, Scheme
from jaxfista.smooth._aux import Aux, without_aux
from jaxfista.smooth._base import Smooth, as_smooth

MAX_ITER = 100_000
_LONGEST_TRACE = 10_000_000


def solve(
    smooth: Smooth | Callable[[Tree], Any] | None,
    penalty: Tree = None,
    x0: Tree = None,
    *,
    restart: Scheme = LCR(),
    metric: Tree = None,
    tol: ArrayLike | None = None,
    max_iter: int = MAX_ITER,
    trace: bool = False,
    progress: bool = False,
    adjoint: Implicit | Unrolled = Implicit(),
    shortcuts: bool = True,
    has_aux: bool = False,
    warm: Solution | None = None,
    convex: bool = True,
) -> Solution:
    r"""Minimise $f(x) = h(x) + \Psi(x)$ over a convex set $X$, by restarted FISTA.

    It works under `jit`, `vmap` and every kind of differentiation, in the dtype of its input.

    Args:
        smooth: $h$: a term of `jaxfista.smooth`, any function from x to a scalar, or None for zero.
        penalty: $\Psi$ and $X$: a term of `jaxfista.prox`, a sum of them, or a pytree of terms that
            is a prefix of x. None leaves x, or a part of it, free.
        x0: The start, any pytree of arrays. Optional if `smooth` knows the shape of x. Leaves that
            are not arrays, such as the static ones of an Equinox module, pass through.
        restart: A scheme of `jaxfista.restart`. It has no effect on a penalty with no exact prox.
        metric: None to have one chosen and adapted. A scalar, array or pytree $R$ gives the paper's
            iteration exactly, with no shortcut.
        tol: None asks for an x [near a minimiser](statuses.md#what-the-tolerance-guarantees), in
            any units. A number bounds the residual $\|g\|_*$, as the paper's $\varepsilon$ does.
            Scale it [with f](troubleshooting.md#choosing-tol), as in $10^{-4} \sqrt{f(0)}$.
        max_iter: The most iterations to take.
        trace: Whether to record every iteration. `max_iter` is then limited to 10 million.
        progress: Whether to show a progress bar. This adds a host callback.
        adjoint: How to differentiate: [`Implicit`][jaxfista.Implicit] or
            [`Unrolled`][jaxfista.Unrolled].
        shortcuts: If False, only restarted FISTA and the stopping test run, with no working set
            or formed Hessian. That is the quickest to compile, and can take far more steps.
        has_aux: Whether the function returns a pair `(value, aux)`. The result then has `aux` at
            the solution, which is differentiable.
        warm: An earlier solution to start from, with its multipliers and its metric. `x0` is then
            used only if that solve left no point.
        convex: If False, a function or a penalty of your own need not be convex. Converged then
            means [stationary](nonconvex.md), with $f$ no higher than at the start. The terms of the
            catalogue that are not convex imply it.

    Returns:
        A [`Solution`][jaxfista.Solution]. Under `jit` or `vmap`, check its `converged`.

    Raises:
        ValueError: If a shape is wrong, or, outside `jit` and `vmap`, a value is invalid.
        TypeError: If an argument is of the wrong kind.

    Warns:
        ConvergenceWarning: Outside `jit` and `vmap`, if the solve does not converge.

    Examples:
        >>> h = jf.smooth.LeastSquares([[1, 0], [0, 1], [1, 1]], [1, 2, 4], reduction="sum")
        >>> sol = jf.solve(h, jf.prox.L1(5.0))
        >>> sol.x.round(3).tolist(), bool(sol.converged)
        ([0.0, 0.5], True)
    """
    smooth, aux = split_aux(smooth, has_aux)
    x0, warm_start = (x0, None) if warm is None else (start_of(warm, x0), warm._warm_start)
    terms, x0 = gather(smooth, penalty, x0, restart, metric, tol if is_traced(tol) else (), convex)
    options = make_options(
        tol, as_count(max_iter, "max_iter") if as_flag(trace, "trace") else max_iter, adjoint
    )
    setting = make_setting(terms, shortcuts, progress, _trace_length(options) if trace else None)
    solution: Solution = lazily(solve_gathered, setting, terms, x0, options, warm_start)
    announce(solution.status, lambda: checked(terms, x0, options)[2], expected_ending(adjoint))
    found = None if aux is None else aux(solution.x, options.differentiates(solution.status))
    return replace(solution, x=reveal(solution.x), aux=reveal(found))


def split_aux(smooth: Any, has_aux: Any) -> tuple[Any, Aux | None]:
    """Return the smooth term with its value alone, and the function from x to any aux."""
    return without_aux(as_smooth(smooth)) if as_flag(has_aux, "has_aux") else (smooth, None)


class Options(Node):
    """The arguments of `solve` other than the problem."""

    limits: Limits
    adjoint: Implicit | Unrolled

    def differentiates(self, status: Array) -> Array:
        """Say whether a solve has a derivative: it converged, or the user chose where to stop."""
        limits, is_unrolled = self.limits, isinstance(self.adjoint, Unrolled)
        if is_unrolled or limits.tol is not None or limits.relative is not None:
            return has_point(status)
        is_limited = limits.max_iter != MAX_ITER
        return has_point(status) & (has_status(status, Status.CONVERGED) | is_limited)


def make_options(tol: Any, max_iter: Any, adjoint: Any = Implicit()) -> Options:
    """Check the options of a solve."""
    if not isinstance(adjoint, Implicit | Unrolled):
        raise TypeError(f"`adjoint` must be Implicit() or Unrolled(steps), not {adjoint!r}.")
    limits = Limits(None if tol is None else as_scalar(tol, "tol"), _as_limit(max_iter))
    return Options(limits, adjoint)


def _trace_length(options: Options) -> int:
    adjoint = options.adjoint
    length = adjoint.steps if isinstance(adjoint, Unrolled) else int(options.limits.max_iter)
    if length > _LONGEST_TRACE:
        raise ValueError(
            f"`trace` keeps an entry for each of `max_iter` = {length:,} iterations, but the limit "
            f"is {_LONGEST_TRACE:,}. Lower `max_iter`."
        )
    return length


def make_setting(
    terms: Terms, shortcuts: Any, progress: Any = False, trace: int | None = None
) -> Setting:
    """Check the options that shape the program, and warn of a scheme that it would not use."""
    scheme = terms.restart
    if terms.blocks and terms.adaptive and not (type(scheme) is LCR and not scheme.capacity):
        message = "`restart` has no effect, since `penalty` has no exact prox. Leave it out."
        warnings.warn(message, stacklevel=3)
    spread = any(program.unchecked_axes for program in closure.programs(terms))
    return Setting(as_flag(shortcuts, "shortcuts"), as_flag(progress, "progress"), trace, spread)


def _as_limit(max_iter: Any) -> Any:
    if isinstance(max_iter, jax.Array):
        return as_scalar(max_iter, "max_iter").astype(jnp.int32)
    return np.int32(as_count(max_iter, "max_iter"))


def expected_ending(adjoint: Implicit | Unrolled) -> Status | None:
    """Return the failure that needs no warning: a fixed number of steps is meant to run out."""
    return Status.MAX_ITER if isinstance(adjoint, Unrolled) else None


def checked(terms: Terms, x0: Tree, options: Options) -> tuple[Terms, Limits, Checks]:
    """Fit the problem and the limits to x0, and list what must hold of them."""
    terms, checks = fit(terms, jax.tree.map(jnp.asarray, x0))
    tol, max_iter = options.limits.tol, jnp.asarray(options.limits.max_iter).astype(jnp.int32)
    checks.append(("`max_iter` must be at least 1.", max_iter >= 1))
    if tol is not None:
        tol = jnp.asarray(tol).astype(tree.real_dtype(x0))
        checks.append(("`tol` must be non-negative, or None.", tol >= 0))
    return terms, replace(options.limits, tol=tol, max_iter=max_iter), checks


@closure.jit
def solve_gathered(
    setting: Setting,
    terms: Terms,
    x0: Tree,
    options: Options,
    warm_start: WarmStart | None = None,
) -> Solution:
    """Solve a problem that is all arrays, and say nothing of how it went."""
    terms, limits, checks = checked(terms, x0, options)
    warm_start, cold = fitted(warm_start, terms, x0), tree.every(lambda a: a == 0, x0)
    valid, adjoint, layout = all_hold(checks), options.adjoint, layout_for(terms, x0)
    if isinstance(adjoint, Unrolled):
        exactly(terms, "`adjoint=Unrolled`")
    if not terms.adaptive:
        exactly(terms, "a given `metric`")
    terms, variables = centre(terms, x0)
    problem, x0 = bind(terms, x0, layout), layout.join(variables.enter(x0))
    if isinstance(adjoint, Unrolled):
        solution = unroll(problem, x0, limits, valid, adjoint.steps, bool(setting.trace))
    elif problem.blocks:
        solution, scales, factorises = with_multipliers(
            setting, problem, x0, warm_start, limits, valid
        )
        refines = solution.converged & limits.is_default(x0) & problem.convex
        gradient = problem.smooth.gradient_at(solution.x)
        y = ComposedProgram.of(problem).completed(solution._warm_start.multipliers, gradient)
        rule: FixedPoint = ComposedStep(adjoint, refines, scales, factorises)
        solution = _attached(rule, problem, solution, jax.lax.stop_gradient(y), options)
    else:
        solution, metric, face = in_setting(
            with_exact_prox, setting, problem, x0, warm_start, limits, valid, cold
        )
        rule = ProxStep(adjoint, setting, solution.converged, face)
        solution = _attached(rule, replace(problem, metric=metric), solution, None, options)
    if setting.progress and isinstance(adjoint, Implicit):
        close(*jax.lax.stop_gradient((solution.iterations, solution.residual)))
    data = problem, layout, variables, (solution.status, solution.x, solution.value, solution.dual)
    x, value, dual = guarded(_results, options.differentiates(solution.status), data)
    return replace(solution, x=x, value=value, dual=dual)


def _attached(
    rule: FixedPoint, problem: ProxProblem, solution: Solution, y: Tree, options: Options
) -> Solution:
    """Make x, f(x) and the multipliers of the blocks functions of the problem."""
    ok = options.differentiates(solution.status)
    (x, y), value = rule.attach(problem, (solution.x, y), ok, solution.value)
    return replace(solution, x=x, value=value, dual=tuple((y or ())[: len(problem.blocks)]))


def _results(data: tuple[ProxProblem, Layout, Variables, Tree]) -> tuple[Tree, Array, Tree]:
    """Return x, f(x) and the multipliers, in the user's terms."""
    problem, layout, variables, (status, joined, value, y) = data
    x = variables.leave(layout.split(joined))
    dual = duals(problem, joined, [*y]) if has_duals(problem) else ()
    return tree.nan_unless(has_point(status), (x, value, dual))
