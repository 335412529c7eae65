"""Draw the table of verdicts in docs/benchmarks.md."""

from pathlib import Path

import numpy as np
from matplotlib import pyplot

DOCS = Path(__file__).parent.parent / "docs"

if __name__ == "__main__":
    section = (DOCS / "benchmarks.md").read_text().split("## ")[1]
    lines = [line.strip("| ").split(" | ") for line in section.splitlines() if line.startswith("|")]
    (_, *kinds), _, *rows = lines
    names, counts = [row[0].replace("`", "") for row in rows], np.array([r[1:] for r in rows], int)
    figure, ax = pyplot.subplots(figsize=(7.5, 2.6), layout="constrained")
    for k, colour in enumerate(("C0", "C3", "C1", "0.7")):
        ax.barh(names, counts[:, k], left=counts[:, :k].sum(1), color=colour, label=kinds[k])
    ax.set(xlabel="solves at default settings", xlim=(0, counts[0].sum()))
    ax.invert_yaxis()
    figure.legend(loc="outside upper center", ncols=4, frameon=False)
    figure.savefig(DOCS / "images" / "verdicts.png", dpi=80)
