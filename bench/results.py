"""The file of raw results. Every benchmark appends its rows as it goes, and `report` reads them.

A cell is text, a count, a number, a time as {"seconds": t}, or a list of those.
"""

import json
import os
import platform
from pathlib import Path

import jax
import numpy as np

PATH = Path(os.environ.get("JAXLS_RESULTS", Path(__file__).parent / "results.jsonl"))


def seconds(time):
    return {"seconds": time}


def text(cell):
    if isinstance(cell, list):
        return f"{text(cell[0])} ({', '.join(map(text, cell[1:]))})"
    if isinstance(cell, dict):
        time = cell["seconds"]
        unit, size = next(
            (u, s) for u, s in (("s", 1), ("ms", 1e-3), ("µs", 1e-6)) if time >= s or s == 1e-6
        )
        return f"{time / size:.3g} {unit}"
    if isinstance(cell, float):
        return f"{cell:.2g}" if abs(cell) < 10 else f"{cell:.0f}"
    return str(cell)


def machine():
    device = jax.devices()[0]
    versions = f"Python {platform.python_version()}, JAX {jax.__version__}"
    return f"{device.platform}, {os.cpu_count()} cores, {versions}"


class Table:
    """A row replaces any earlier one with the same first cell, in the same table and JAX."""

    def __init__(self, page, title, *columns):
        self.head = {"page": page, "title": title, "machine": machine(), "columns": columns}
        print(f"\n{title}\n{' | '.join(columns)}")

    def row(self, *cells, **raw):
        line = json.dumps(
            self.head | {"cells": cells, **raw},
            default=lambda a: np.asarray(a).tolist(),
            ensure_ascii=False,
        )
        with PATH.open("a") as file:
            file.write(line + "\n")
        print(" | ".join(map(text, json.loads(line)["cells"])), flush=True)


def read():
    """{(page, title, machine): {first cell: record}}, in the order of their first writing."""
    tables = {}
    for record in map(json.loads, PATH.read_text().splitlines()):
        key = record["page"], record["title"], record["machine"]
        tables.setdefault(key, {})[record["cells"][0]] = record
    return tables
