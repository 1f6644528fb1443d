"""Packages that only some tests need. One that is missing or broken skips just those tests."""

import importlib

import pytest


def needs(name):
    """Import a module, or skip the test and say why. A new JAX can break one in any way."""
    try:
        return importlib.import_module(name)
    except Exception as error:
        pytest.skip(f"{name} does not import: {error!r}", allow_module_level=True)


class Optional:
    """A module that is imported when a test first uses it."""

    def __init__(self, name):
        self._name = name

    def __getattr__(self, attribute):
        if attribute.startswith("_"):  # pytest inspects every global for fixtures and tests.
            raise AttributeError(attribute)
        return getattr(needs(self._name), attribute)


cp = Optional("cvxpy")
eqx = Optional("equinox")
nnx = Optional("flax.nnx")
pd = Optional("pandas")
sm = Optional("statsmodels.api")
