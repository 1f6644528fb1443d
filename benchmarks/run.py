"""Run the benchmarks on JAX's default device, and print them as Markdown tables."""

import argparse
import importlib.metadata
import sys
import tempfile
import time
import traceback
import warnings
from pathlib import Path

import accuracy
import control
import first_call
import functions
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
import sparse_programs
import steps
import summary
import tolerance
import validation

# Each group, the table that it belongs to, and whether it needs --data.
GROUPS = {
    "paper": (lasso.paper, harness.HEADER, False),
    "batch": (lasso.batch, harness.HEADER, False),
    "real": (lasso.real, harness.HEADER, True),
    "text": (regression.text, harness.HEADER, True),
    "logistic": (regression.logistic, harness.HEADER, True),
    "poisson": (regression.poisson, harness.HEADER, True),
    "cox": (models.cox, harness.HEADER, False),
    "groups": (regression.groups, harness.HEADER, True),
    "slope": (regression.slope, harness.HEADER, True),
    "path": (lasso.path, harness.HEADER, True),
    "paths": (regression.paths, harness.HEADER, True),
    "cv-logistic": (validation.classes, harness.HEADER, False),
    "cv-poisson": (validation.counts, harness.HEADER, True),
    "cv-lasso": (validation.lassos, harness.HEADER, True),
    "mcp": (models.mcp_path, harness.HEADER, True),
    "precision": (models.precision, harness.HEADER, False),
    "function": (functions.compare, harness.HEADER, False),
    "qp": (programs.singles, harness.HEADER, True),
    "latency": (control.latency, harness.HEADER, True),
    "qp-batch": (programs.batches, harness.HEADER, False),
    "qp-sparse": (sparse_programs.compare, harness.HEADER, False),
    "mpc": (control.batch, harness.HEADER, True),
    "gradient": (lasso.gradient, harness.HEADER, False),
    "qp-gradient": (programs.gradients, harness.HEADER, False),
    "image-gradient": (imaging.gradient, harness.HEADER, False),
    "imaging": (imaging.restoration, harness.HEADER, True),
    "step": (steps.one_step, harness.HEADER, False),
    "deblurring": (general.deblurring, harness.HEADER, False),
    "small-batch": (general.small_batch, harness.HEADER, False),
    "shared": (steps.shared_matrix, harness.HEADER, False),
    "nemos": (hosts.nemos_fits, harness.HEADER, False),
    "eager-step": (hosts.eager_step, harness.HEADER, False),
    "first-call": (lasso.first_call, harness.HEADER, False),
    "waits": (first_call.waits, first_call.HEADER, True),
    "early-stops": (loose.early_stops, loose.HEADER, False),
    "scaling": (scaling.growth, scaling.HEADER, False),
    "tolerance": (tolerance.errors, tolerance.HEADER, False),
    "memory": (imaging.memory, imaging.HEADER, False),
    "programs": (accuracy.programs, accuracy.HEADER, True),
    "plants": (accuracy.plants, accuracy.HEADER, True),
    "sparse": (accuracy.sparse_sets, accuracy.HEADER, True),
}
PEERS = "jax", "jaxopt", "skglm", "celer", "scikit-learn", "osqp", "qpax"
PEERS += "glum", "sortedl1", "daqp", "piqp", "scikit-image"


def run(names: list[str], data: Path | None) -> tuple[dict[str, list[harness.Row]], list[str]]:
    """Print the groups' tables. Return their comparisons, and the names of those that failed."""
    results, failed, table = {}, [], None
    for name in names:
        group, header, needs_data = GROUPS[name]
        if needs_data and not data:
            print(f"\nSkipped {name}: it needs --data.")
            table = None
            continue
        if header != table:
            print(f"\n{header}")
        table, results[name], start = header, [], time.perf_counter()
        try:
            for row in group(data):
                print(row, flush=True)
                results[name] += [row] * isinstance(row, harness.Row)
        except Exception:  # One peer's fault should not cost the rest of a long run.
            traceback.print_exc()
            failed.append(name)
        print(f"{name} took {time.perf_counter() - start:.0f} s", file=sys.stderr)
        jax.clear_caches()
    return results, failed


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
    with tempfile.TemporaryDirectory() as folder:  # Each seed would compile the same programs.
        jax.config.update("jax_compilation_cache_dir", folder)
        results, failed = run(options.only, options.data)
    if options.plot:
        summary.draw(results, options.plot)
    if failed:
        sys.exit(f"These groups failed: {', '.join(failed)}.")


if __name__ == "__main__":
    main()
