import os
import re
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parent.parent


def run(code):
    return subprocess.run(
        [sys.executable, "-c", code],
        cwd=ROOT,
        env=os.environ | {"XLA_FLAGS": ""},
        capture_output=True,
        text=True,
        check=False,
    )


def test_the_readmes_examples_run():
    blocks = re.findall(
        r"^```python\n(.*?)^```", (ROOT / "README.md").read_text(), re.DOTALL | re.MULTILINE
    )
    finished = run("\n".join(blocks))
    assert finished.returncode == 0, finished.stderr
    assert "CONVERGED: 1000" in finished.stdout


def test_importing_changes_no_setting():
    check = (
        "before = dict(jax.config.values); import jaxls; assert dict(jax.config.values) == before"
    )
    finished = run(f"import jax, optax; {check}")
    assert finished.returncode == 0, finished.stderr
