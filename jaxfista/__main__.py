"""`python -m jaxfista`: run the paper's experiment."""

import argparse
from collections.abc import Sequence
from pathlib import Path

import jax
from tqdm.auto import tqdm

from jaxfista import plot
from jaxfista._demo import experiment


def _main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        prog="python -m jaxfista",
        description="Run the experiment of Alamo, Krupa and Limon: print the iteration counts "
        "beside the published ones, and draw Figures 1-4.",
    )
    parser.add_argument(
        "--test",
        type=int,
        nargs="+",
        action="extend",
        choices=experiment.TESTS,
        help="which tests (default: all)",
    )
    parser.add_argument(
        "--problems",
        type=int,
        default=4,
        help="problems in each test (default: 4; the paper has 100)",
    )
    parser.add_argument("--seed", type=int, default=0, help="seed of the problems (default: 0)")
    parser.add_argument(
        "--out",
        type=Path,
        default=Path("results"),
        help="folder for the figures and tables (default: results)",
    )
    options = parser.parse_args(argv)
    if options.problems < 1 or options.seed < 0:
        parser.error("--problems must be at least 1, and --seed at least 0")
    try:
        pyplot = plot._pyplot()
        options.out.mkdir(parents=True, exist_ok=True)
    except ImportError as error:
        parser.exit(1, f"{error}\n")
    except OSError as error:
        parser.error(f"--out must be a folder that can be written: {error}")

    tests, outcomes, tables = sorted(set(options.test or experiment.TESTS)), {}, []
    solves = len(tests) * options.problems * len(experiment.SCHEMES)
    with jax.enable_x64(), tqdm(total=solves, unit="solve") as bar:
        for test in tests:
            bar.set_description(f"Test {test}")
            outcomes[test] = experiment.run_test(test, options.problems, options.seed, bar.update)
            tables.append(experiment.table(test, outcomes[test]) + "\n")
            bar.write(tables[-1])
    (options.out / "tables.txt").write_text("\n".join(tables))
    for number, figure in experiment.figures(outcomes).items():
        figure.savefig(options.out / f"figure{number}.png", dpi=120)
        pyplot.close(figure)
    print(f"The figures and tables are in {options.out}")


if __name__ == "__main__":
    _main()
