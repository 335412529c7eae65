"""Imports run one way, in the order of the table in docs/architecture.md."""

import re
from pathlib import Path

import grimp

ROOT = Path(__file__).parent.parent


def test_each_row_imports_only_from_the_rows_above_it():
    section = (ROOT / "docs" / "architecture.md").read_text().split("## The folders")[1]
    cells = re.findall(r"^\| (`.*?) \|", section.split("\n## ")[0], re.MULTILINE)
    rows = [[f"jaxls.{name}" for name in re.findall(r"`(\w+)(?:/|\.py)`", cell)] for cell in cells]
    graph = grimp.build_graph("jaxls", cache_dir=None)
    assert {name for row in rows for name in row} == graph.find_children("jaxls")
    layers = [grimp.Layer(*row) for row in reversed(rows)]
    assert not graph.find_illegal_dependencies_for_layers(layers)
