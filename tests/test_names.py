"""No class's name means two things."""

import ast
import collections
from pathlib import Path

import jaxls


def test_no_two_classes_share_a_name():
    trees = (ast.parse(path.read_text()) for path in Path(jaxls.__file__).parent.rglob("*.py"))
    classes = (node for tree in trees for node in tree.body if isinstance(node, ast.ClassDef))
    counts = collections.Counter(node.name.lstrip("_") for node in classes)
    # Two searches keep an interval of steps, each in its own way.
    assert {name for name, count in counts.items() if count > 1} == {"Interval"}
