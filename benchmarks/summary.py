"""One plot of every comparison, grouped by the kind of problem."""

from collections.abc import Mapping
from pathlib import Path

from harness import Row
from matplotlib import pyplot

# For each kind, its lines: a label, and the groups whose problems are its dots.
KINDS = {
    "Lasso": {
        "the paper's tests": ["paper"],
        "256 that share a matrix": ["batch"],
        "dense data": ["real"],
        "sparse text": ["text"],
    },
    "Other regressions": {
        "logistic": ["logistic"],
        "Poisson and Cox": ["poisson", "cox"],
        "group Lasso and SLOPE": ["groups", "slope"],
        "paths of 100 weights": ["paths", "mcp"],
    },
    "Cross-validation": {"five folds, 30 weights": ["cv-logistic", "cv-poisson", "cv-lasso"]},
    "Images, matrices and functions": {
        "total variation": ["imaging"],
        "graphical lasso": ["precision"],
        "plain functions": ["function"],
    },
    "QP and MPC": {
        "one QP": ["qp"],
        "one warm MPC step": ["latency"],
        "batches of 256": ["qp-batch", "mpc"],
        "sparse QPs": ["qp-sparse"],
    },
    "With a gradient": {"Lasso and QPs": ["gradient", "qp-gradient"]},
}


def against_fastest(rows: list[Row]) -> list[Row]:
    """Return for each problem the row of its fastest peer. We are no peer of our own."""
    fastest: dict[str, Row] = {}
    for row in rows:
        if row.accurate and not row.peer.startswith(("its", "the solve")):
            fastest[row.work] = min(row, fastest.get(row.work, row), key=lambda row: row.ratio)
    return list(fastest.values())


def _name(peer: str) -> str:
    return peer.split(",")[0].split("'s")[0]


def draw(results: Mapping[str, list[Row]], file: Path) -> None:
    """Plot a dot for each problem, given the rows of each group that has run."""
    figure, axes = pyplot.subplots(
        len(KINDS),
        sharex=True,
        figsize=(9, 7.2),
        height_ratios=[len(lines) for lines in KINDS.values()],
        layout="constrained",
    )
    for ax, (kind, lines) in zip(axes, KINDS.items(), strict=True):
        peers = []
        for place, groups in enumerate(lines.values()):
            rows = against_fastest([row for group in groups for row in results.get(group, [])])
            colours = ["C0" if row.ratio >= 1 else "C1" for row in rows]
            ax.scatter([row.ratio for row in rows], [place] * len(rows), c=colours, alpha=0.8)
            peers.append(", ".join(dict.fromkeys(_name(row.peer) for row in rows)))
        ax.set(xscale="log", ylim=(len(lines) - 0.5, -0.5))
        ax.set_yticks(range(len(lines)), lines)
        ax.secondary_yaxis("right").set_ticks(range(len(lines)), peers, color="dimgrey")
        ax.set_title(kind, loc="left", fontsize="medium", fontweight="bold")
        ax.axvline(1, color="black", lw=1)
        ax.grid(alpha=0.3)
    axes[-1].xaxis.set_major_formatter("{x:g}×")
    axes[-1].set_xlabel("the fastest peer's time over ours: right of the line, jaxfista is faster")
    figure.savefig(file, dpi=110)
