"""One round of a batch for each sampler, compiled for an A100 that is not there.

Run it by `make gpu-compile`. Arguments, if any, name the samplers. Nothing is timed. The last
three columns are for one replicate, and the last two count each loop's body once, before fusion.
"""

import re
import sys
from typing import Any
from unittest import mock

import jax
import numpy as np
from jax.experimental import topologies

import mcem_jax as mc
from benchmarks.measure import show
from mcem_jax import samplers
from mcem_jax.compiling import programs
from mcem_jax.engine.iteration import loop
from mcem_jax.engine.lanes import packing
from mcem_jax.engine.lanes.calling import Programs
from mcem_jax.engine.lanes.launching import Launcher
from mcem_jax.engine.runners import vectorised
from mcem_jax.engine.runners.watch import Watch
from mcem_jax.kernels.lanes import sums
from mcem_jax.kernels.lanes.bundles import Bundle
from mcem_jax.samplers.in_lanes import LatticeInLanes

WIDTH = 2**14
A100 = """gpu_device_info {
  threads_per_block_limit: 1024 threads_per_warp: 32 threads_per_core_limit: 2048
  shared_memory_per_block: 49152 shared_memory_per_block_optin: 166912
  shared_memory_per_core: 167936 core_count: 108 fpus_per_core: 64 clock_rate_ghz: 1.41
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
  memory_bandwidth: 2039000000000 l2_cache_size: 41943040 device_memory_size: 79050250240
  registers_per_core_limit: 65536 registers_per_block_limit: 65536
  cuda_compute_capability { major: 8 }
} platform_name: "CUDA" dnn_version_info { major: 9 minor: 8 }
device_description_str: "A100 80GB"
"""


def job(name: str) -> tuple[Any, Any, mc.Method]:
    if name == "Expectation":
        return *mc.examples.bulls(), mc.methods.em()
    model, data = mc.examples.bulls() if name in ("Exact", "Gibbs") else mc.examples.logit_normal()
    if name == "Sitewise":
        model = mc.Model(
            lambda p, u, y: p["a"] * u, params={"a": mc.real()}, latent=mc.integer(0, 3)
        )
    given = [model.closed.posterior and (lambda key, p, u, d: model.closed.posterior(key, p, d))]
    sampler = getattr(samplers, name)(*given * (name == "Gibbs"))
    return model, data, mc.methods.fixed(128, 8).replace(sampler=sampler)


def shapes(tree: Any, *first: int) -> Any:
    return jax.tree.map(
        lambda x: jax.ShapeDtypeStruct((*first, *np.shape(x)), np.result_type(x)), tree
    )


def in_lanes() -> tuple[Any, tuple, int]:
    """The default method's round, its arguments, and the replicates in it."""
    model, data = mc.examples.logit_normal()
    problems = model.bind([data]).only_stack().problems
    with (
        mock.patch.object(packing, "_sizes", return_value=packing.ACCELERATED),
        mock.patch.object(Launcher, "request"),
    ):
        found = Programs(LatticeInLanes(dtype="float32"), problems, True, Watch())
    arguments = found.packed.levels, Bundle.of(found.blank_arguments()[:2])
    return jax.jit(sums.measure), shapes(arguments), packing.ACCELERATED.lanes


def vectorised_round(name: str, device: Any) -> tuple[Any, tuple, int]:
    model, data, method = job(name)
    problem = model.bind([data]).only().problem
    method = method.resolve(problem)
    state = jax.eval_shape(
        loop.init, method, problem, np.zeros(problem.space.size), np.zeros(2, "u4")
    )
    order = np.zeros((1, WIDTH), int), np.ones(1, int)
    arguments = shapes(method), *shapes((problem, state), WIDTH), *shapes(order)
    function = jax.jit(vectorised.in_chunks(vectorised.advance, (device,)), donate_argnums=2)
    return function, arguments, WIDTH


def row(name: str, device: Any) -> list[object]:
    print(f"compiling {name}", file=sys.stderr)
    function, arguments, count = in_lanes() if name == "Auto" else vectorised_round(name, device)
    on = jax.sharding.SingleDeviceSharding(device)
    there = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=on), arguments)
    program = function.lower(*there).compile(programs.GPU_OPTIONS)
    # XLA counts no costs for a device that is only described, so these are from before fusion.
    costs = function.lower(*arguments).cost_analysis()
    text = program.as_text()
    return [
        name,
        ", ".join(sorted(set(re.findall(r'custom_call_target="(.*?)"', text)))),
        text.count(" fusion("),
        sum("known_trip" not in at for at in re.findall(r" while\(.*", text)),
        len(re.findall(r" (send|recv|infeed|outfeed)\(|callback", text)),
        len(re.findall(r" scatter\(.*scatter-add", text)),
        program.memory_analysis().temp_size_in_bytes // count,
        *(costs[cost] / count for cost in ("flops", "bytes accessed")),
    ]


if __name__ == "__main__":
    (gpu,) = topologies.get_topology_desc(
        platform="cuda", target_config=A100, topology="1x1x1"
    ).devices
    names = sys.argv[1:] or sorted(set(samplers.__all__) - {"Block", "Classic", "Sampler"})
    with programs.settings():
        rows = [row(name, gpu) for name in names]
    headings = ["kernels", "open loops", "host transfers", "scatter-adds", "bytes"]
    headings += ["operations", "bytes moved"]
    show(__doc__.splitlines()[0], ["", "library calls", *headings], rows, left=2)
