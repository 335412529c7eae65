"""Compile for a GPU or TPU that is not there, and count what a run would ask of the GPU.

The counts are exact for loops, and an upper bound for branches. They are not times.
Run it through `bench/devices/run`, which keeps the compilers off the network.
"""

import collections
import itertools
import os
import re
import tempfile
from pathlib import Path
from typing import NamedTuple

import jax
from jax.experimental import topologies
from jax.extend.mlir import ir

_FREE = {
    "parameter",
    "constant",
    "tuple",
    "get-tuple-element",
    "bitcast",
    "opt-barrier",
    "after-all",
}


class Cost(NamedTuple):
    launches: int  # kernels, copies and library calls
    waits: int  # times that the host must read a loop's or a branch's condition
    library_calls: int  # of cuSOLVER and cuBLAS's solves


def compile_for(platform, function, *args):
    if platform == "cuda":
        spec = (Path(__file__).parent / "a100.txtpb").read_text()
        topology = topologies.get_topology_desc("", "cuda", target_config=spec, topology="1x1x1")
    else:
        if "TPU_SKIP_MDS_QUERY" not in os.environ:
            raise SystemExit("The TPU's compiler must run with no network. Use bench/devices/run.")
        topology = topologies.get_topology_desc("v5e:2x2", "tpu")
    place = jax.NamedSharding(jax.sharding.Mesh(topology.devices[:1], ("device",)), jax.P())
    shapes = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=place), args)
    return _numbered(jax.jit(function).lower(*shapes)).compile()


def _numbered(lowered):
    """With a number on each loop, by which it is found again in each compilation."""
    module, numbers = lowered.compiler_ir("stablehlo"), itertools.count()

    def mark(op):
        if op.name == "stablehlo.while":
            op.attributes["mhlo.frontend_attributes"] = ir.DictAttr.get(
                {"loop": ir.StringAttr.get(str(next(numbers)))}
            )
        return ir.WalkResult.ADVANCE

    with module.context:
        module.operation.walk(mark)
    return lowered


def _computations(compiled):
    """name -> [(instruction, operation, the rest of its line)], with the entry under "" too."""
    found = {}
    for line in compiled.as_text().splitlines():
        if head := re.match(r"(ENTRY )?%(\S+) \(.*\{$", line):
            current = found[head[2]] = []
            found |= {"": current} if head[1] else {}
        elif row := re.match(r"\s+(?:ROOT )?%(\S+) = .*? ([a-z][a-z0-9-]*)\((.*)", line):
            current.append(row.groups())
    return found


def _called(rest, role):
    return re.search(role + r"=%([\w.-]+)", rest)[1]


def _number(rest):
    return (re.search(r'\bloop="(\d+)"', rest) or [None, None])[1]


def _trips(function, args):
    """The outputs of a run on the CPU, and how often each loop's body ran."""
    compiled = _numbered(jax.jit(function).lower(*args)).compile(
        {"xla_disable_hlo_passes": "small-while-loop-hoisting"}
    )
    with tempfile.TemporaryDirectory() as folder:
        with jax.profiler.trace(folder):
            outputs = jax.block_until_ready(compiled(*args))
        profile = jax.profiler.ProfileData.from_file(str(next(Path(folder).rglob("*.xplane.pb"))))
    runs = collections.Counter(
        event.name for plane in profile.planes for line in plane.lines for event in line.events
    )
    program, trips = _computations(compiled), collections.Counter()
    for name, rows in program.items():
        for _, operation, rest in rows if name else ():
            if operation == "while" and _number(rest):
                trips[_number(rest)] += max(runs[row[0]] for row in program[_called(rest, "body")])
    return outputs, trips


def on_a_gpu(function, *args):
    """The outputs and the `Cost`: the GPU's kernels, times that program's trips on the CPU."""
    unstable = map(
        jax.export.DisabledSafetyCheck.custom_call, ("lapack_sormqr_ffi", "cusolver_ormqr_ffi")
    )
    both = jax.export.export(
        jax.jit(function), platforms=["cpu", "cuda"], disabled_checks=tuple(unstable)
    )(*args).call
    (outputs, trips), program = _trips(both, args), _computations(compile_for("cuda", both, *args))
    total = collections.Counter()

    def count(name, times):
        for _, operation, rest in program[name]:
            if operation == "while":
                known = re.search(r'known_trip_count":\{"n":"(\d+)', rest)
                assert known or _number(rest) in trips, f"no such loop on the CPU: {rest}"
                turns = times * int(known[1]) if known else trips[_number(rest)]
                trips[_number(rest)] = 0  # its copies' trips are all counted here
                count(_called(rest, "body"), turns)
                if not known:
                    count(_called(rest, "condition"), times + turns)
                    total["waits"] += times + turns
            elif operation == "conditional":
                branches = re.findall(
                    r"%([\w.-]+)", rest[rest.index("_computation") : rest.index("metadata=")]
                )
                count(max(branches, key=lambda branch: len(program[branch])), times)
                total["waits"] += times
            elif operation == "call":
                count(_called(rest, "to_apply"), times)
            elif operation not in _FREE:
                total["launches"] += times
                total["library_calls"] += times * bool(
                    re.search(r'custom_call_target="(cusolver|__cublas\$tri)', rest)
                )

    count("", 1)
    return outputs, Cost(*(total[field] for field in Cost._fields))
