"""Plots of convergence. Matplotlib is imported only when one is drawn."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxfista._base.solution import Solution

__all__ = ["convergence"]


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
    if ax is None:
        ax = _pyplot().subplots(figsize=(6.4, 4), layout="constrained")[1]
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


def _pyplot() -> Any:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            "Plots need matplotlib. Install it with: pip install matplotlib"
        ) from error
    return pyplot
