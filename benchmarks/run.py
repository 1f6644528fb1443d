"""Run the benchmarks on JAX's default device, and print them as Markdown tables."""

import argparse
import importlib.metadata
import warnings
from pathlib import Path

import accuracy
import control
import first_call
import general
import harness
import jax
import lasso
import scaling
from matplotlib import pyplot

# Each group, the table that it belongs to, and whether it needs --data.
GROUPS = {
    "paper": (lasso.paper, harness.HEADER, False),
    "gradient": (lasso.gradient, harness.HEADER, False),
    "batch": (lasso.batch, harness.HEADER, False),
    "function": (general.plain_function, harness.HEADER, False),
    "deblurring": (general.deblurring, harness.HEADER, False),
    "small-batch": (general.small_batch, harness.HEADER, False),
    "pass": (general.one_pass, harness.HEADER, False),
    "first-call": (lasso.first_call, harness.HEADER, False),
    "real": (lasso.real, harness.HEADER, True),
    "path": (lasso.path, harness.HEADER, True),
    "mpc": (control.batch, harness.HEADER, True),
    "latency": (control.latency, harness.HEADER, True),
    "waits": (first_call.waits, first_call.HEADER, True),
    "scaling": (scaling.growth, scaling.HEADER, False),
    "programs": (accuracy.programs, accuracy.HEADER, True),
    "plants": (accuracy.plants, accuracy.HEADER, True),
    "sparse": (accuracy.sparse_sets, accuracy.HEADER, True),
}
PEERS = "jax", "jaxopt", "skglm", "celer", "scikit-learn", "osqp", "qpax", "mpax"


def draw(rows: list[harness.Row], file: Path) -> None:
    """Plot every ratio to a peer, one line for each piece of work."""
    rows = [row for row in rows if row.peer.split(",")[0].lower() in PEERS and row.accurate]
    works = list(dict.fromkeys(row.work for row in rows))
    figure, ax = pyplot.subplots(figsize=(8, 1.4 + 0.26 * len(works)), layout="constrained")
    for peer, marker in zip(dict.fromkeys(row.peer for row in rows), "oDs^vP*X", strict=False):
        own = [row for row in rows if row.peer == peer]
        ax.plot(
            [row.ratio for row in own], [works.index(row.work) for row in own], marker, label=peer
        )
    ax.axvline(1, color="black", lw=1)
    ax.set(
        xscale="log", xlabel="their time / jaxfista's time (right of the line, jaxfista is faster)"
    )
    ax.xaxis.set_major_formatter("{x:g}×")
    ax.set_yticks(range(len(works)), works)
    ax.invert_yaxis()
    ax.grid(alpha=0.3)
    figure.legend(loc="outside upper center", ncols=4, frameon=False)
    figure.savefig(file, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--data", type=Path, help="folder of the public data; see docs/performance.md"
    )
    parser.add_argument(
        "--only", nargs="+", choices=GROUPS, default=list(GROUPS), help="groups to run"
    )
    parser.add_argument("--plot", type=Path, help="where to save a plot of the ratios")
    options = parser.parse_args()
    if options.data and not options.data.is_dir():
        parser.error(f"--data is not a folder: {options.data}")
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")  # Searching for a tolerance makes every solver warn.

    versions = ", ".join(f"{name} {importlib.metadata.version(name)}" for name in PEERS)
    print(f"On {jax.devices()[0].device_kind}, with {versions}.")
    rows, table = [], None
    for name in options.only:
        group, header, needs_data = GROUPS[name]
        if needs_data and not options.data:
            print(f"\nSkipped {name}: it needs --data.")
            table = None
            continue
        if header != table:
            print(f"\n{header}")
        table = header
        for row in group(options.data):
            print(row, flush=True)
            rows += [row] * isinstance(row, harness.Row)
    if options.plot:
        draw(rows, options.plot)


if __name__ == "__main__":
    main()
