"""A check on the speed of each route, as a ratio to a hand-written loop in the same process."""

import sys

import jax
import workloads
from harness import HEADER

# Each problem, and its ratio on two CPU cores with the newest JAX. Change a ratio only with a
# change that is meant to move it.
RECORDED = {
    "a Lasso, 600 × 800, float64": (lambda: workloads.lasso(600, 800, dtype="float64"), 1.8),
    "a tall Lasso, 5,000 × 100": (lambda: workloads.lasso(5000, 100), 2.0),
    "a wide Lasso, 200 × 10,000": (lambda: workloads.lasso(200, 10_000), 11),
    "a sparse Lasso, 5,000 × 8,000": (lambda: workloads.sparse_lasso(5000, 8000), 2.6),
    "a Lasso on a linear function": (lambda: workloads.lasso(600, 800, "function"), 0.9),
    "logistic regression, 5,000 × 100": (lambda: workloads.logistic(5000, 100), 0.95),
    "the same as a plain function": (lambda: workloads.logistic(5000, 100, "function"), 1.2),
    "256 sparse codes with their gradient": (lambda: workloads.sparse_codes(256), 0.9),
    "1,024 non-negative least squares": (lambda: workloads.small_fits(1024), 0.7),
    "total variation, 256 × 256": (lambda: workloads.denoising(256), 0.5),
    "256 QPs": (lambda: workloads.programs(256), 0.8),
    "MPC from 256 states": (lambda: workloads.plans(256), 2.1),
}


def main() -> None:
    print(f"On {jax.devices()[0].device_kind}, with jax {jax.__version__}.\n")
    print(HEADER.replace("\n", " recorded |\n") + "--:|")
    slow = []
    for name, (work, recorded) in RECORDED.items():
        with jax.enable_x64("float64" in name):
            row = workloads.compare(name, work())
        slow += [name] * (row.ratio < recorded / 2)
        print(f"{row} {recorded}×{', SLOW' * (name in slow)} |", flush=True)
    if slow:
        sys.exit(f"Under half of the recorded ratio: {'; '.join(slow)}.")


if __name__ == "__main__":
    main()
