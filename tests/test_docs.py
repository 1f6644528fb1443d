"""Every example in the README, the manual and the docstrings runs."""

import doctest
import importlib.util
import pkgutil
import re
from pathlib import Path

import jax
import pytest
from optional import needs

import jaxfista as jf

ROOT = Path(__file__).parents[1]
PAGES = [
    page
    for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
    if "```python" in page.read_text("utf-8")
]
MODULES = [
    importlib.import_module(found.name)
    for found in pkgutil.walk_packages(jf.__path__, "jaxfista.")
    if found.name != "jaxfista.estimators" or importlib.util.find_spec("sklearn")
]
EXAMPLES = [
    test for module in MODULES for test in doctest.DocTestFinder().find(module) if test.examples
]


@pytest.mark.slow_except("README.md")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_page(page, lenient):
    """The blocks of a page share their variables, and run in JAX's default precision."""
    variables = {"__name__": "example"}
    with jax.enable_x64(False):
        for block in re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.S | re.M):
            for name in re.findall(r"^import (\w+)", block, re.M):
                needs(name)
            exec(compile(block, page.name, "exec"), variables)
    results = [value for value in variables.values() if hasattr(type(value), "converged")]
    assert results and all(result.converged.all() for result in results)


@pytest.mark.slow_except(*(test.name for test in EXAMPLES if ".smooth." not in test.name))
@pytest.mark.parametrize("example", EXAMPLES, ids=lambda example: example.name)
def test_a_docstring(example, lenient):
    example.globs = {"jf": jf, "jax": jax, "jnp": jax.numpy, "__name__": "example"}
    with jax.enable_x64(False):
        assert doctest.DocTestRunner().run(example).failed == 0


def test_the_api_page_lists_every_public_name():
    listed = re.findall(r"^::: jaxfista\.(\S+)", (ROOT / "docs/api.md").read_text("utf-8"), re.M)
    assert {name.split(".")[0] for name in listed} == {*jf.__all__, "estimators"}
