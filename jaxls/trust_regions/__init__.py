"""Solvers of the trust-region subproblem: minimize g·p + p·Hp/2 subject to ‖p‖ ≤ radius."""

from jaxls.trust_regions._subproblems import cauchy, dogleg, exact, steihaug

__all__ = ["cauchy", "dogleg", "exact", "steihaug"]
