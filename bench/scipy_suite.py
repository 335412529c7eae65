"""Run SciPy's own installed tests with the three functions of `jaxls.scipy` in place of SciPy's.

`python -m bench.scipy_suite [options of pytest]` counts only the tests in which jaxls solved
something, and lists those that fail.
"""

import pathlib
import sys

import pytest
import scipy.optimize

import jaxls.scipy
from jaxls.scipy import _solve

FILES = (
    "constraint_conversion lbfgsb_hessinv least_squares minimize_constrained minpack optimize "
    "regression slsqp trustregion"
)
NAMES = "minimize", "least_squares", "curve_fit"


class Tally:
    def __init__(self):
        self.solves, self.outcomes = 0, {}
        pieces = _solve.Pieces

        def counted(*args):
            self.solves += 1
            return pieces(*args)

        _solve.Pieces = counted

    def pytest_collection_modifyitems(self, items):
        for module in {item.module for item in items} | {scipy.optimize}:
            for name in set(NAMES) & set(vars(module)):
                setattr(module, name, getattr(jaxls.scipy, name))

    def pytest_runtest_logreport(self, report):
        if report.when == "call" and (report.failed or (self.solves and report.passed)):
            self.outcomes[report.nodeid] = report.passed
        self.solves = 0


if __name__ == "__main__":
    folder, tally = pathlib.Path(scipy.optimize.__file__).parent / "tests", Tally()
    files = [str(folder / f"test_{name}.py") for name in FILES.split()]
    settings = "-q", "--tb=line", "-c", "/dev/null", "--noconftest", "-p", "no:cacheprovider"
    settings += "-m", "not slow and not xslow", "-W", "ignore::pytest.PytestUnknownMarkWarning"
    pytest.main([*files, *settings, *sys.argv[1:]], [tally])
    passed = sum(tally.outcomes.values())
    print(f"SciPy {scipy.__version__}: {passed} of {len(tally.outcomes)} tests pass.")
