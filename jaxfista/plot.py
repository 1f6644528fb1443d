"""Plots of convergence, paths and cross-validation. Matplotlib is imported only to draw one."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxfista._api.cv import CrossValidation
from jaxfista._base.solution import Solution

__all__ = ["convergence", "cv", "path"]

_NAMED = 10  # Matplotlib has so many colours.


def convergence(
    results: Solution | Sequence[Solution] | Mapping[str, Solution], *, ax: Any = None
) -> Any:
    """Plot the residual against the iteration, with a dot at each restart.

    Args:
        results: Results of `solve(..., trace=True)`: one, a list, or a dict from label to result.
            A batch gives one curve for each member.
        ax: The Matplotlib axes to draw on. By default, those of a new figure.

    Returns:
        The axes.
    """
    if isinstance(results, Solution):
        results = [results]
    labelled = results.items() if isinstance(results, Mapping) else [(None, r) for r in results]
    if any(result.trace is None for _, result in labelled):
        raise ValueError("`results` holds no trace to plot. Solve with trace=True.")
    ax = _axes(ax)
    for label, result in labelled:
        assert result.trace is not None
        counts = np.ravel(result.iterations)
        residuals = np.reshape(result.trace.residual, (len(counts), -1))
        restarts = np.reshape(result.trace.restarts, residuals.shape)
        colour = None
        for count, residual, restarted in zip(counts, residuals, restarts, strict=True):
            steps, shown = np.arange(1, count + 1), np.where(residual > 0, residual, np.nan)[:count]
            (line,) = ax.semilogy(
                steps, shown, lw=1.3, color=colour, label=None if colour else label
            )
            colour = line.get_color()
            ax.plot(steps[restarted[:count]], shown[restarted[:count]], ".", ms=4, color=colour)
    ax.set(xlabel="iteration", ylabel=r"residual $\|g\|_*$")
    ax.grid(alpha=0.3)
    if isinstance(results, Mapping):
        ax.legend()
    return ax


def cv(result: CrossValidation, *, ax: Any = None) -> Any:
    """Plot the mean held-out loss against the scale, with its standard error over the folds.

    Args:
        result: What [`jaxfista.cv`][jaxfista.cv] returned. A dashed line marks its best scale.
        ax: As for `convergence`, which also returns the axes.
    """
    ax, losses = _axes(ax), np.asarray(result.losses)
    errors = losses.std(axis=0, ddof=1) / np.sqrt(len(losses))
    ax.errorbar(np.asarray(result.scales), losses.mean(axis=0), errors, fmt=".-", ecolor="0.7")
    return _by_scale(ax, "held-out loss", result.scales, result.best)


def path(
    result: CrossValidation | Solution,
    scales: Any = None,
    *,
    names: Sequence[str] | None = None,
    ax: Any = None,
) -> Any:
    """Plot each coefficient that is ever non-zero against the scale.

    Args:
        result: What [`jaxfista.cv`][jaxfista.cv] or [`jaxfista.path`][jaxfista.path] returned.
        scales: Those of a path.
        names: One for each row of the coefficients. The legend names the ten largest.
        ax: As for `convergence`, which also returns the axes.
    """
    best = None
    if isinstance(result, CrossValidation):
        scales, best, result = result.scales, result.best, result.path
    coef = np.asarray(getattr(result.x, "coef", result.x))
    if np.shape(scales) != coef.shape[:1] or coef.ndim < 2:
        raise ValueError("`result` must come from cv, or from path with these `scales`.")
    coef, ax = coef.reshape(*coef.shape[:2], -1), _axes(ax)
    if names is not None and len(names) != coef.shape[1]:
        raise ValueError(
            f"`names` has {len(names)} entries, but there are {coef.shape[1]} columns."
        )
    sizes = np.abs(np.nan_to_num(coef)).max(axis=(0, 2))
    for rank, column in enumerate(np.argsort(-sizes)[: np.count_nonzero(sizes)]):
        colour = f"C{rank}" if rank < _NAMED else "0.75"
        lines = ax.plot(np.asarray(scales), coef[:, column], lw=1.3, color=colour, zorder=-rank)
        if names is not None and rank < _NAMED:
            lines[0].set_label(str([*names][column]))
    if names is not None and sizes.any():
        ax.legend(fontsize="small")
    return _by_scale(ax, "coefficient", scales, best)


def _by_scale(ax: Any, label: str, scales: Any, best: Any) -> Any:
    if best is not None:
        ax.axvline(float(best), ls="--", lw=1, color="0.3")
    ax.set(xscale="log" if np.min(scales) > 0 else "linear", xlabel="scale", ylabel=label)
    ax.grid(alpha=0.3)
    return ax


def _axes(ax: Any) -> Any:
    return _pyplot().subplots(figsize=(6.4, 4), layout="constrained")[1] if ax is None else ax


def _pyplot() -> Any:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            "Plots need matplotlib. Install it with: pip install matplotlib"
        ) from error
    return pyplot
