"""Work that is large enough for a GPU, in float32, beside a hand-written loop."""

import argparse
import multiprocessing
import sys

import jax
import workloads
from harness import HEADER

MINUTES = 8  # for all the rows, in equal shares


def rows(size: float) -> dict[str, tuple]:
    """Return each problem and its dimensions. Its data is about proportional to `size`."""
    count, side = (max(round(n), 16) for n in (10_000 * size, 2048 * size**0.5))
    height, width = 4 * side, 8 * side
    return {
        f"a Lasso, {height:,} × {width:,}": (workloads.lasso, height, width),
        f"{count:,} sparse codes with their gradient": (workloads.sparse_codes, count),
        f"total variation, {side} × {side}": (workloads.denoising, side),
        f"MPC from {count:,} states": (workloads.plans, count),
    }


def show(name: str, size: float) -> None:
    work, *dimensions = (named := rows(size))[name]
    if name == next(iter(named)):
        print(
            f"On {jax.devices()[0].device_kind}, with jax {jax.__version__}.\n\n{HEADER}",
            flush=True,
        )
    print(workloads.compare(name, work(*dimensions)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=float, default=1.0, help="a share of the full size")
    size = parser.parse_args().size
    if not size > 0:
        parser.error("--size must be positive")
    names, failed = rows(size), []
    seconds = 60 * MINUTES // len(names) - 1
    for name in names:
        # A computation on a device cannot be interrupted, but its process can.
        process = multiprocessing.get_context("spawn").Process(target=show, args=(name, size))
        process.start()
        process.join(seconds)
        if process.is_alive():
            process.kill()
            process.join()
            print(f"| {name} | not done in {seconds} s; lower the size | | | |", flush=True)
        elif process.exitcode:
            failed.append(name)
    if failed:
        sys.exit(f"These rows failed: {'; '.join(failed)}.")


if __name__ == "__main__":
    main()
