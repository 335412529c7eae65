"""The saved form of a constrained solve. Its keys and shapes are the same for both methods.

The method of multipliers keeps its whole state there. Primal-dual steps keep their point and
multipliers, as a round that has yet to begin, and measure their slacks again.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxls._constraints.course import Course, begin
from jaxls._constraints.merit import Merit
from jaxls._constraints.raveled import Raveled
from jaxls._constraints.rounds import Outer, first_round
from jaxls._constraints.rows import Rows
from jaxls._core.packing import Packed, pack
from jaxls._linalg import vectors as vec
from jaxls._linalg.branches import select
from jaxls._methods.protocols import Work
from jaxls._solve import solve
from jaxls._solve.call import Call, initial_state
from jaxls._solve.saved import ConstrainedState, store
from jaxls._solve.state import State

_PRIMAL_DUAL = -1  # in place of a count of rounds


def _store(both: tuple[State, Outer]) -> ConstrainedState:
    return ConstrainedState(solve=store(both[0]), outer=both[1])


def packed(state: State, outer: Outer) -> Packed:
    return pack((state, outer), view=_store)


def saved_outer(call: Call, rows: Rows) -> Outer:
    saved: Any = call.resume
    outer, like = Outer(*saved.outer), lambda x: [(a.shape, a.dtype) for a in x]
    if outer.multipliers.shape != (rows.layout.size,) or like(outer.x) != like(call.x0):
        raise ValueError(
            "The saved state does not fit this call. Give the same constraints, shapes and dtypes."
        )
    return outer


def pack_course(call: Call, nlp: Raveled, course: Course, history: Any) -> Packed:
    it, rows = course.iterate, nlp.rows
    x, y = nlp.tree(it.model.at.x), it.model.multipliers
    merit = Merit(call.problem.objective, rows, rows.limits(), y, y)
    inner = solve.typed(dataclasses.replace(call.with_objective(merit), warm_memory=None))
    state = initial_state(inner, x)
    state = state._replace(
        nit=course.nit,
        nfev=course.nfev,
        work=Work(hessians=course.nhev, products=state.work.products),
        trials=state.trials._replace(direction=nlp.tree(it.lengths)),
        history=history,
    )
    outer = first_round(x, y)._replace(
        status=course.status,
        rounds=jnp.int32(_PRIMAL_DUAL),
        penalties=it.search.penalties,
        units=jnp.sqrt(it.compliance),
        error=it.barrier,
        stalls=it.idle,
        rtol=it.trigger,
        is_retry=course.was_infeasible,
        last_step=course.setbacks,
    )
    return packed(state, outer)


def is_primal_dual(outer: Outer) -> Array:
    return outer.rounds == _PRIMAL_DUAL


def resumed_course(call: Call, nlp: Raveled) -> Course:
    """From a solve that has ended, or from one of the other method, this is a warm start."""
    outer, saved = saved_outer(call, nlp.rows), call.resume.solve  # type: ignore[union-attr]
    x = vec.ravel(call.problem.space.sides.clip(saved.here.x))
    course = begin(nlp, x, outer.multipliers)
    course = course._replace(nit=saved.nit, nfev=saved.nfev, nhev=saved.work.hessians)
    it = course.iterate
    going = course._replace(
        iterate=it._replace(
            barrier=outer.error,
            lengths=vec.ravel(saved.attempt.direction),
            compliance=outer.units**2,
            search=it.search._replace(penalties=outer.penalties),
            idle=outer.stalls,
            trigger=outer.rtol,
        ),
        setbacks=outer.last_step,
        was_infeasible=outer.is_retry,
    )
    return select(is_primal_dual(outer) & (outer.error > 0), going, course)
