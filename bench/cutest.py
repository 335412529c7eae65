"""Unconstrained CUTEst problems, from the package sif2jax."""

import functools
import importlib
import importlib.machinery
import sys
import types
from pathlib import Path

# The 95 problems that the defaults were tuned on.
TUNING_SET = """
AKIVA ARGLINA ARGLINC ARWHEAD BDQRTIC BENNETT5LS BOX BOXBODLS BROWNDEN BROYDN7D CHNROSNB
CHWIRUT1LS CLIFF COATING COSINE CUBE CURLY20 DANIWOODLS DENSCHNB DENSCHND DENSCHNF DEVGLA2
DIXMAANB DIXMAAND DIXMAANF DIXMAANH DIXMAANJ DIXMAANL DIXMAANN DIXMAANP DJTL DQRTIC DRCAV2LQ EG2
EIGENALS EIGENCLS ENGVAL1 ERRINROS EXPFIT FLETCBV2 FLETCHCR FMINSURF GAUSS1LS GAUSS3LS GENHUMPS
GROWTHLS HAIRY HATFLDE HATFLDFLS HEART8LS HILBERTA HIMMELBCLS HIMMELBH INDEF JENSMP KIRBY2LS
LANCZOS1LS LIARWHD LSC1LS LUKSAN11LS LUKSAN13LS LUKSAN15LS LUKSAN17LS MARATOSB MGH09LS MGH10SLS
MGH17SLS MISRA1BLS MISRA1DLS MSQRTBLS NONCVXU2 NONDQUAR OSBORNEA PALMER1C PALMER2C PALMER4C
PALMER5D PALMER7C PENALTY3 POWERSUM PRICE4 QUARTC RAT43LS ROSZMAN1LS SBRYBND SCURLY20 SISSER
SPARSINE SROSENBR TRIGON1 VARDIM VESUVIOLS VIBRBEAM WAYSEA2 ZANGWIL2
""".split()  # noqa: SIM905


@functools.cache
def _module():
    # Importing sif2jax itself takes minutes, as it builds every constrained problem too.
    root = Path(importlib.machinery.PathFinder.find_spec("sif2jax").origin).parent
    for name, folder in (("sif2jax", root), ("sif2jax.cutest", root / "cutest")):
        sys.modules[name] = types.ModuleType(name)
        sys.modules[name].__path__ = [str(folder)]
    return importlib.import_module("sif2jax.cutest._unconstrained_minimisation")


def load(held_out=False):
    """(name, objective, start) for the tuning set, or for the package's other problems."""
    problems = {problem.name: problem for problem in _module().unconstrained_minimisation_problems}
    names = sorted(set(problems) - set(TUNING_SET)) if held_out else TUNING_SET

    def objective(problem):
        args = problem.args
        return lambda y: problem.objective(y, args)

    return [(name, objective(problems[name]), problems[name].y0) for name in names]
