"""What a constrained solve keeps in order to resume.

The method of multipliers keeps its whole state. Primal-dual steps keep their point and
multipliers, and measure their slacks again.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp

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
from jaxls._solve.saved import (
    is_primal_dual,
    load_primal_dual,
    store_constrained,
    store_primal_dual,
)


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
    state, count = initial_state(inner, x), Work(hessians=course.nhev, products=jnp.int32(0))
    both = store_primal_dual(
        state._replace(nit=course.nit, nfev=course.nfev, work=count, history=history),
        first_round(x, y)._replace(status=course.status, penalties=it.search.penalties),
        lengths=nlp.tree(it.lengths),
        barrier=it.barrier,
        idle_steps=it.idle,
        trigger=it.trigger,
        was_infeasible=course.was_infeasible,
        setbacks=course.setbacks,
        root_compliance=jnp.sqrt(it.compliance),
    )
    return pack(both, view=store_constrained)


def resumed_course(call: Call, nlp: Raveled) -> Course:
    """From a solve that has ended, or from one of the other method, this is a warm start."""
    outer, saved = saved_outer(call, nlp.rows), call.resume.solve  # type: ignore[union-attr]
    x = vec.ravel(call.problem.space.sides.clip(saved.here.x))
    course = begin(nlp, x, outer.multipliers)
    course = course._replace(nit=saved.nit, nfev=saved.nfev, nhev=saved.work.hessians)
    it, kept = course.iterate, load_primal_dual(saved, outer)
    going = course._replace(
        iterate=it._replace(
            barrier=kept["barrier"],
            lengths=vec.ravel(kept["lengths"]),
            compliance=kept["root_compliance"] ** 2,
            search=it.search._replace(penalties=outer.penalties),
            idle=kept["idle_steps"],
            trigger=kept["trigger"],
        ),
        setbacks=kept["setbacks"],
        was_infeasible=kept["was_infeasible"],
    )
    return select(is_primal_dual(outer) & (kept["barrier"] > 0), going, course)
