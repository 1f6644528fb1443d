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
import hosts
import imaging
import jax
import lasso
import loose
import models
import programs
import regression
import scaling
import steps
from matplotlib import pyplot

# Each group, the table that it belongs to, and whether it needs --data.
GROUPS = {
    "paper": (lasso.paper, harness.HEADER, False),
    "gradient": (lasso.gradient, harness.HEADER, False),
    "early-stops": (loose.early_stops, loose.HEADER, False),
    "batch": (lasso.batch, harness.HEADER, False),
    "function": (general.plain_function, harness.HEADER, False),
    "deblurring": (general.deblurring, harness.HEADER, False),
    "small-batch": (general.small_batch, harness.HEADER, False),
    "pass": (general.one_pass, harness.HEADER, False),
    "step": (steps.one_step, harness.HEADER, False),
    "shared": (steps.shared_matrix, harness.HEADER, False),
    "first-call": (lasso.first_call, harness.HEADER, False),
    "real": (lasso.real, harness.HEADER, True),
    "path": (lasso.path, harness.HEADER, True),
    "logistic": (regression.logistic, harness.HEADER, True),
    "poisson": (regression.poisson, harness.HEADER, True),
    "text": (regression.text, harness.HEADER, True),
    "groups": (regression.groups, harness.HEADER, True),
    "slope": (regression.slope, harness.HEADER, True),
    "paths": (regression.paths, harness.HEADER, True),
    "mcp": (models.mcp_path, harness.HEADER, True),
    "cox": (models.cox, harness.HEADER, False),
    "precision": (models.precision, harness.HEADER, False),
    "nemos": (hosts.nemos_fits, harness.HEADER, False),
    "eager-step": (hosts.eager_step, harness.HEADER, False),
    "mpc": (control.batch, harness.HEADER, True),
    "latency": (control.latency, harness.HEADER, True),
    "qp-batch": (programs.batches, harness.HEADER, False),
    "qp": (programs.singles, harness.HEADER, True),
    "imaging": (imaging.restoration, harness.HEADER, True),
    "memory": (imaging.memory, imaging.HEADER, False),
    "waits": (first_call.waits, first_call.HEADER, True),
    "scaling": (scaling.growth, scaling.HEADER, False),
    "programs": (accuracy.programs, accuracy.HEADER, True),
    "plants": (accuracy.plants, accuracy.HEADER, True),
    "sparse": (accuracy.sparse_sets, accuracy.HEADER, True),
}
PEERS = "jax", "jaxopt", "skglm", "celer", "scikit-learn", "osqp", "qpax"
PEERS += "glum", "sortedl1", "daqp", "piqp", "scikit-image"


def draw(rows: list[harness.Row], file: Path) -> None:
    """Plot the ratio to the fastest peer, one line for each piece of work."""
    fastest: dict[str, harness.Row] = {}
    for row in rows:
        if row.accurate and not row.peer.startswith(("its", "the solve")):
            fastest[row.work] = min(row, fastest.get(row.work, row), key=lambda row: row.ratio)
    works = [f"{work} ({row.peer.split(' at ')[0]})" for work, row in fastest.items()]
    figure, ax = pyplot.subplots(figsize=(10, 1 + 0.22 * len(works)), layout="constrained")
    ax.plot([row.ratio for row in fastest.values()], range(len(works)), "o")
    ax.axvline(1, color="black", lw=1)
    ax.set(xscale="log", xlabel="their time / ours (right of the line, jaxfista is faster)")
    ax.xaxis.set_major_formatter("{x:g}×")
    ax.set_yticks(range(len(works)), works)
    ax.invert_yaxis()
    ax.grid(alpha=0.3)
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
