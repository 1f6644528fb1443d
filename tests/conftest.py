"""Every test runs under strict promotion, on eight virtual devices, and by default with x64."""

import collections
import gc
import math
import os
import zlib
from pathlib import Path

from flags import FLAGS

os.environ.setdefault("XLA_FLAGS", FLAGS)
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # Its threads spin while other tests run.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # The workers may share a GPU.
os.environ.setdefault("MPLBACKEND", "Agg")

import jax
import numpy as np
import pytest


def pytest_addoption(parser):
    parser.addoption("--no-x64", action="store_true", help="turn x64 off; skips tests that need it")
    parser.addoption("--check-leaks", action="store_true", help="turn on jax_check_tracer_leaks")
    parser.addoption("--cases", type=int, default=300, help="how many property cases to draw")
    parser.addoption("--list-skipped", type=Path, help="a file for the ids of the skipped tests")
    parser.addoption("--no-skips", action="store_true", help="fail the run if any test is skipped")


def pytest_configure(config):
    config.addinivalue_line("markers", "x64: needs float64")
    config.addinivalue_line("markers", "slow: left out of `make test`")
    config.addinivalue_line("markers", "slow_except(*ids): slow, but for the cases with these ids")
    jax.config.update("jax_num_cpu_devices", 8)
    jax.config.update("jax_enable_x64", not config.getoption("--no-x64"))
    jax.config.update("jax_check_tracer_leaks", config.getoption("--check-leaks"))
    jax.config.update("jax_traceback_in_locations_limit", 0)  # They take a tenth of the tracing.
    jax.config.update("jax_numpy_dtype_promotion", "strict")
    jax.config.update("jax_numpy_rank_promotion", "raise")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        marker = item.get_closest_marker("slow_except")
        if marker and item.callspec.id not in marker.args:
            item.add_marker(pytest.mark.slow)


def pytest_collection_finish():
    """Tracing makes millions of objects, which by default the collector visits again and again."""
    gc.freeze()
    gc.set_threshold(50_000, 20, 100)


def pytest_runtest_setup(item):
    if item.get_closest_marker("x64") and not jax.config.jax_enable_x64:
        pytest.skip("needs float64")


def pytest_sessionfinish(session):
    """With these options, CI shows that a test that one Python skips runs on the other."""
    config = session.config
    if hasattr(config, "workerinput"):  # Only the main process hears of every test.
        return
    skipped = config.pluginmanager.get_plugin("terminalreporter").stats.get("skipped", [])
    if file := config.getoption("--list-skipped"):
        file.write_text("".join(f"{report.nodeid}\n" for report in skipped))
    if skipped and config.getoption("--no-skips"):
        session.exitstatus = pytest.ExitCode.TESTS_FAILED


@pytest.fixture(autouse=True, scope="module")
def _forget_compiled_programs():
    """Each program maps memory, and a process may only have so many mappings."""
    yield
    mappings = Path("/proc/self/maps")
    if not mappings.exists() or mappings.read_bytes().count(b"\n") > 20_000:  # of 65,530
        jax.clear_caches()


@pytest.fixture
def lenient():
    """JAX's usual promotion rules, for third-party code and for examples."""
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


@pytest.fixture
def compilations():
    """A list that grows by one for every program that is compiled."""
    seen = []

    def listen(event, *args, **kwargs):
        if event.endswith("backend_compile_duration"):
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture
def draws(request):
    """Seeded cases: for each, a generator and a function that counts a result and says if it holds.

    `share` is the test's part of `--cases`. At least the share `floor` of them must converge.
    """

    def cases(family, dtype, share, floor):
        outcomes = []

        def record(result):
            outcomes.append(bool(result.converged))
            request.node.user_properties.append((f"{family}, {dtype}", outcomes[-1]))
            return outcomes[-1]

        for case in range(math.ceil(share * request.config.getoption("--cases"))):
            print("case", case)
            yield np.random.default_rng([zlib.crc32(request.node.name.encode()), case]), record
        assert np.mean(outcomes) >= floor, f"only {sum(outcomes)} of {len(outcomes)} converged"

    return cases


def pytest_terminal_summary(terminalreporter):
    """Show how many of the random cases converged, or had a derivative."""
    outcomes = collections.defaultdict(list)
    for report in terminalreporter.getreports("passed") + terminalreporter.getreports("xfailed"):
        for family, converged in report.user_properties:
            outcomes[family].append(converged)
    for family, converged in sorted(outcomes.items()):
        terminalreporter.write_line(f"{family}: {sum(converged)} of {len(converged)}")
