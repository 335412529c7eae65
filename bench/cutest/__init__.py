"""CUTEst problems from the package sif2jax, as functions of flat float64 arrays."""

import csv
import importlib
import importlib.machinery
import sys
import types
from pathlib import Path

import jax.numpy as jnp
from jax.flatten_util import ravel_pytree


def listed(name):
    """The problems that jaxls was tuned on, with the best values that peers reached."""
    with (Path(__file__).parent / f"{name}.csv").open() as file:
        return list(csv.DictReader(file))


def flat(tree):
    return ravel_pytree(tree)[0].astype(jnp.float64)


def root():
    return Path(importlib.machinery.PathFinder.find_spec("sif2jax").origin).parent


def module(name):
    """sif2jax.cutest.<name>. Empty packages stand in for its parents, which take minutes."""
    parts = f"sif2jax.cutest.{name}".split(".")
    for depth in range(1, len(parts)):
        parent = types.ModuleType(".".join(parts[:depth]))
        parent.__path__ = [str(root().joinpath(*parts[1:depth]))]
        sys.modules.setdefault(parent.__name__, parent)
    return importlib.import_module(".".join(parts))
