"""What the package promises: its public names, its layers and a light import."""

import ast
import collections
import enum
import graphlib
import inspect
import re
import subprocess
import sys
from pathlib import Path

import jaxfista as jf

PACKAGE = Path(jf.__file__).parent
# From the bottom up. A module may import those before it, and its own package.
LAYERS = """
    _jax _base _linear smooth prox restart metric _problem _optimality _methods _multipliers
    _composed _driver algorithms _derivatives _api optim _programs qp mpc plot
    estimators _demo __main__
""".split()  # noqa: SIM905


def signature(function):
    parameters = inspect.signature(function).parameters.values()
    bare = [parameter.replace(annotation=parameter.empty) for parameter in parameters]
    return str(inspect.Signature(bare))


def describe(name, thing):
    if inspect.ismodule(thing):
        for member in sorted(thing.__all__):
            yield from describe(f"{name}.{member}", getattr(thing, member))
    elif not inspect.isclass(thing):
        yield name + signature(thing)
    elif issubclass(thing, enum.Enum):
        yield from (f"{name}.{member.name} = {member.value}" for member in thing)
    elif issubclass(thing, Warning):
        yield name
    elif name.rsplit(".", 1)[1] in (
        "Solution",
        "Result",
        "State",
        "Trace",
        "Run",
        "Problem",
        "CrossValidation",
    ):
        members = {*thing.__dataclass_fields__, *dir(thing)}  # These are returned, never built.
        yield " ".join([f"{name}:", *sorted(member for member in members if member[0] != "_")])
    else:
        yield name + signature(thing)
        for method in ("prox", "value", "init", "update"):
            if method in vars(thing) and name.endswith(("Penalty", "Scheme")):
                yield f"{name}.{method}{signature(getattr(thing, method))}"


def test_the_public_interface_is_pinned():
    """A line of interface.txt may gain an optional argument or a field. None may lose one."""
    pinned = Path(__file__).with_name("interface.txt").read_text().splitlines()
    assert list(describe("jf", jf)) == pinned


def test_imports_point_one_way():
    for file in PACKAGE.rglob("*.py"):
        layer = file.relative_to(PACKAGE).parts[0].removesuffix(".py")
        if layer == "__init__":
            continue
        for node in ast.walk(ast.parse(file.read_text("utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                for alias in node.names:
                    path = f"{getattr(node, 'module', '')}.{alias.name}".strip(".").split(".")
                    if path[0] == "jaxfista":
                        assert LAYERS.index(path[1]) <= LAYERS.index(layer), (
                            f"{file} imports {path}"
                        )
                    else:
                        assert not any(part.startswith("_") for part in path), (
                            f"{file} imports {path}"
                        )


def modules():
    for file in PACKAGE.rglob("*.py"):
        name = ".".join(file.relative_to(PACKAGE.parent).with_suffix("").parts)
        yield name, [*ast.walk(ast.parse(file.read_text("utf-8")))]


def test_no_import_is_circular():
    imports = {
        name: {node.module for node in nodes if isinstance(node, ast.ImportFrom)}
        for name, nodes in modules()
    }
    assert len(tuple(graphlib.TopologicalSorter(imports).static_order())) > len(imports)


def test_only_public_classes_share_a_name():
    names = collections.Counter(
        node.name for _, nodes in modules() for node in nodes if isinstance(node, ast.ClassDef)
    )
    assert {name: n for name, n in names.items() if n > 1} == {"Solution": 3, "Function": 2}


def test_only_the_supervisor_gives_the_status_converged():
    """A status is given by a table from each to its condition."""
    givers = {
        name
        for name, nodes in modules()
        for node in nodes
        if isinstance(node, ast.Dict)
        and "Status.CONVERGED" in [ast.unparse(key) for key in node.keys if key]
    }
    assert givers == {
        "jaxfista._driver.supervisor",
        "jaxfista._base.status",
    }  # That has its message.


def test_the_quick_tests_use_every_public_name():
    quick = ""
    for file in Path(__file__).parent.glob("test_*.py"):
        for node in ast.parse(file.read_text("utf-8")).body:
            marks = map(ast.unparse, getattr(node, "decorator_list", []))
            if "pytest.mark.slow" not in marks and not isinstance(node, ast.ImportFrom):
                quick += ast.unparse(node) + "\n"
    names = {re.match(r"[\w.]+", line)[0].rsplit(".", 1)[1] for line in describe("jf", jf)}
    assert names - set(re.findall(r"\w+", quick)) == set()


def test_importing_is_light():
    program = """
import sys, jax
import scipy.sparse  # With NumPy 2.6 this imports pytest, if that is installed.
loaded = set(sys.modules)
before = dict(jax.config.values)
import jaxfista
assert not {"matplotlib", "pytest", "hypothesis", "sklearn", "tqdm"} & (set(sys.modules) - loaded)
assert all(jax.config.values[name] == value for name, value in before.items())
jax.config.update("jax_num_cpu_devices", 3)  # This raises once a backend has started.
"""
    subprocess.run([sys.executable, "-c", program], check=True)
