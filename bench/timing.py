"""Clocks."""

import time

import jax
from threadpoolctl import threadpool_limits


def race(contenders, seconds=2.0, most=2000):
    """The best time and the output of each function. They take turns, so drift hits all alike."""
    outputs = {name: jax.block_until_ready(run()) for name, run in contenders.items()}
    best, spent = dict.fromkeys(contenders, float("inf")), dict.fromkeys(contenders, 0.0)
    for _ in range(most):
        for name, run in contenders.items():
            if spent[name] < seconds:
                start = time.perf_counter()
                jax.block_until_ready(run())
                elapsed = time.perf_counter() - start
                best[name], spent[name] = min(best[name], elapsed), spent[name] + elapsed
    return best, outputs


def race_with_numpy(contenders, rivals, **options):
    """As `race`, with `rivals` that call BLAS, at the better of one thread and all.

    They run afterwards, because BLAS's idle threads spin, and would slow the next contender.
    """
    times, outputs = race(contenders, **options)
    threaded, found = race(rivals, **options)
    with threadpool_limits(1):
        serial, _ = race(rivals, **options)
    return times | {name: min(threaded[name], serial[name]) for name in rivals}, outputs | found
