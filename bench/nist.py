"""NIST's 27 nonlinear regression sets, read from a folder of their `.dat` files."""

import itertools
import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.numpy import cos, exp, pi, sin


def _rational(top):
    return lambda b, x: jnp.polyval(b[:top][::-1], x) / (1 + x * jnp.polyval(b[top:][::-1], x))


def _enso(b, x):
    def wave(period, c, s):
        return c * cos(2 * pi * x / period) + s * sin(2 * pi * x / period)

    return b[0] + wave(12, b[1], b[2]) + wave(*b[3:6]) + wave(*b[6:9])


def _gauss(b, x):
    peaks = (height * exp(-(((x - at) / width) ** 2)) for height, at, width in (b[2:5], b[5:8]))
    return b[0] * exp(-b[1] * x) + sum(peaks)


MODELS = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD": lambda b, x: b[0] * (1 - exp(-b[1] * x)),
    "Chwirut": lambda b, x: exp(-b[0] * x) / (b[1] + b[2] * x),
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": _enso,
    "Eckerle4": lambda b, x: b[0] / b[1] * exp(-(((x - b[2]) / b[1]) ** 2) / 2),
    "Gauss": _gauss,
    "Hahn1": _rational(4),
    "Kirby2": _rational(3),
    "Lanczos": lambda b, x: sum(b[k] * exp(-b[k + 1] * x) for k in (0, 2, 4)),
    "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda b, x: b[0] * exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x: b[0] + b[1] * exp(-x * b[3]) + b[2] * exp(-x * b[4]),
    "Misra1a": lambda b, x: b[0] * (1 - exp(-b[1] * x)),
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, x: b[0] - b[1] * x[0] * exp(-b[2] * x[1]),
    "Rat42": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda b, x: b[0] - b[1] * x - jnp.arctan(b[2] / (x - b[3])) / pi,
    "Thurber": _rational(4),
}
# Groups of parameters that can be exchanged, and groups whose signs can flip together.
EXCHANGES = {
    "ENSO": [(3, 4, 5), (6, 7, 8)],
    "Gauss": [(2, 3, 4), (5, 6, 7)],
    "Lanczos": [(0, 1), (2, 3), (4, 5)],
    "MGH17": [(1, 3), (2, 4)],
}
FLIPS = {"ENSO": [(3, 5), (6, 8)], "Eckerle4": [(0, 1)], "Gauss": [(4,), (7,)]}


class Fit(NamedTuple):
    name: str
    family: str
    fun: Callable
    starts: np.ndarray
    certified: np.ndarray
    deviations: np.ndarray
    model: Callable
    x: np.ndarray
    y: np.ndarray

    def digits(self, found):
        """The correct digits of the worst parameter, up to a symmetry of the model."""
        groups, flips = EXCHANGES.get(self.family, []), FLIPS.get(self.family, [])
        errors = []
        for order in itertools.permutations(groups):
            for signs in itertools.product((1, -1), repeat=len(flips)):
                b = np.array(found)
                b[list(sum(groups, ()))] = b[list(sum(order, ()))]
                for sign, group in zip(signs, flips, strict=True):
                    b[list(group)] *= sign
                errors.append(np.max(np.abs(b / self.certified - 1)))
        return -np.log10(max(np.nan_to_num(min(errors), nan=np.inf), 1e-11))


def _read(path):
    lines = path.read_text().splitlines()
    rows = [line.split("=")[1].split() for line in lines if re.match(r"\s*b\d+\s*=", line)]
    table = np.array(rows, float)
    y, *x = np.loadtxt(lines[60:]).T
    family = path.stem if path.stem in MODELS else path.stem[:-1]
    x, y = (np.array(x), np.log(y)) if family == "Nelson" else (x[0], y)

    def sum_of_squares(b):
        return jnp.sum((MODELS[family](b, x) - y) ** 2)

    return Fit(
        path.stem,
        family,
        sum_of_squares,
        table[:, :2].T,
        table[:, 2],
        table[:, 3],
        MODELS[family],
        x,
        y,
    )


def load(folder):
    fits = [_read(path) for path in sorted(Path(folder).glob("*.dat"))]
    if not fits:
        raise SystemExit(f"No .dat files in {folder}. Give the folder of NIST's regression sets.")
    return fits
