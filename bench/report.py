"""Write the manual's tables and pictures from the file of results, and drop its outdated rows."""

import json
from pathlib import Path

import numpy as np
from matplotlib import pyplot

from bench import results

DOCS = Path(__file__).parent.parent / "docs"
TITLES = {"accuracy": "Accuracy", "speed": "Speed", "choosing": "Evaluations", "devices": "Devices"}


def write_page(page, tables):
    lines = [
        f"# {TITLES[page]}",
        "",
        "`python -m bench.report` writes this page from `bench/results.jsonl`.",
    ]
    titles = [title for (own, title, _) in tables if own == page]
    for title in dict.fromkeys(titles):
        lines += ["", f"## {title}"]
        for (_, own, machine), rows in tables.items():
            if own == title:
                columns = next(iter(rows.values()))["columns"]
                cells = [columns, ["---"] * len(columns), *(row["cells"] for row in rows.values())]
                lines += [
                    "",
                    f"On {machine}:",
                    "",
                    *("| " + " | ".join(map(results.text, row)) + " |" for row in cells),
                ]
    (DOCS / "tables" / f"{page}.md").write_text("\n".join(lines) + "\n")


def newest(tables, start):
    """The rows of every table whose title starts so, from the last machine that ran it."""
    by_title = {
        title: rows for (_, title, _), rows in sorted(tables.items()) if title.startswith(start)
    }
    return [row for rows in by_title.values() for row in rows.values()]


def draw_verdicts(rows):
    rows = [row for row in rows if "new draws" in row["cells"][0]]
    names, counts = [row["cells"][0] for row in rows], np.array([row["cells"][1:] for row in rows])
    shares = 100 * counts / counts.sum(1, keepdims=True)
    figure, ax = pyplot.subplots(figsize=(7.5, 2.8), layout="constrained")
    for k, colour in enumerate(("C0", "C3", "C1", "0.7", "0.4")):
        ax.barh(
            names,
            shares[:, k],
            left=shares[:, :k].sum(1),
            color=colour,
            label=rows[0]["columns"][k + 1],
        )
    ax.set(xlabel="% of solves at default settings", xlim=(0, 100))
    ax.invert_yaxis()
    figure.legend(loc="outside upper center", ncols=5, frameon=False)
    return figure


def draw_ratios(rows):
    """Bars on a logarithmic axis, which start at a tie."""
    ratios = {name: ratio for row in rows for name, ratio in row.get("ratios", {}).items()}
    figure, ax = pyplot.subplots(figsize=(7.5, 0.9 + 0.3 * len(ratios)), layout="constrained")
    values = np.array(list(ratios.values()))
    bars = ax.barh(list(ratios), values - 1, left=1, color=np.where(values >= 1, "C0", "C3"))
    ax.bar_label(bars, [results.text(float(value)) for value in values], padding=3)
    ax.set(xscale="log", xlabel="peer's time / jaxls's time", title=rows[0]["machine"])
    ax.set_xlim(min(values.min(), 1) / 4, values.max() * 2)
    ax.axvline(1, color="k", linewidth=0.8)
    ax.invert_yaxis()
    return figure


def draw_profile(rows):
    """Dolan and Moré's profile, of the evaluations on each problem."""
    rows = [row for row in rows if "costs" in row]
    costs = np.array([row["costs"] for row in rows], float)
    figure, ax = pyplot.subplots(figsize=(5.5, 4), layout="constrained")
    factors, best = np.geomspace(1, 64, 200), np.minimum(costs.min(0), 1e300)
    for row, cost in zip(rows, costs, strict=True):
        name = row["cells"][0]
        ax.semilogx(
            factors,
            np.mean(cost / best <= factors[:, None], 1),
            "--" if "SciPy" in name else "-",
            label=name,
            base=2,
        )
    ax.set(
        title=rows[0]["title"],
        xlabel="evaluations / the fewest",
        ylabel="share solved",
        ylim=(0, 1),
    )
    ax.legend(fontsize="small")
    return figure


if __name__ == "__main__":
    tables = results.read()
    kept = (
        json.dumps(row, ensure_ascii=False) for rows in tables.values() for row in rows.values()
    )
    results.PATH.write_text("\n".join(kept) + "\n")
    for page in {page for page, _, _ in tables}:
        write_page(page, tables)
    pictures = {
        "verdicts": draw_verdicts(newest(tables, "Verdicts")),
        "nist": draw_profile(newest(tables, "NIST at")),
        "speed": draw_ratios(
            newest({key: rows for key, rows in tables.items() if key[0] == "speed"}, "")
        ),
    }
    for name, figure in pictures.items():
        figure.savefig(DOCS / "images" / f"{name}.png", dpi=80)
