"""Run the manual's examples and the docstrings' with JAX's default settings: `make docs`."""

import doctest
import importlib
import pkgutil
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib
import optax
import pytest

import jaxls

matplotlib.use("Agg")
BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = [
    page for page in sorted(Path(__file__).parent.glob("*.md")) if BLOCK.search(page.read_text())
]
MODULES = [
    importlib.import_module(found.name) for found in pkgutil.walk_packages(jaxls.__path__, "jaxls.")
]
EXAMPLES = [
    test for module in MODULES for test in doctest.DocTestFinder().find(module) if test.examples
]


@pytest.fixture(autouse=True)
def default_precision():
    jax.config.update("jax_enable_x64", False)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page):
    exec(
        compile("\n".join(BLOCK.findall(page.read_text())), page.name, "exec"), {"__name__": "page"}
    )


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda example: example.name)
def test_docstring(example):
    example.globs = {"jax": jax, "jnp": jnp, "jaxls": jaxls, "optax": optax}
    assert doctest.DocTestRunner().run(example).failed == 0
