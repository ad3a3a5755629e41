"""One round of a batch for each E-step, compiled for an A100 that is not there.

Run it by `make gpu-compile`. Arguments, if any, name the rows. Nothing is timed. Its environment
has only the package and its `cuda` extra, so it imports none of the tests' libraries.

The launches are those of one iteration, with every turn of a loop counted. A loop whose length
depends on the data counts as two turns, which is usual for the search for the modes. A sampler's
loops over blocks, sweeps and the steps of its M-step may take many more.
"""

import re
import sys

import jax
import numpy as np
from jax.experimental import topologies

import mcem_jax as mc
from benchmarks.measure import show
from mcem_jax import samplers
from mcem_jax.compiling import programs
from tests import oracles, rounds

WIDTH = 2**14
USUAL_TURNS = 2
NO_LAUNCH = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "async-done"}
FORMULA = mc.glmm("y ~ arm + x + w + (1|g)", "binomial")
CROSSED = mc.glmm("y ~ x + (1|subject) + (1|item)", "binomial")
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


def formula_sets() -> list[dict]:
    random, g = np.random.default_rng(0), np.arange(400) % 40
    design = {"g": g, "arm": g % 2, "x": random.normal(size=400), "w": random.normal(size=400)}
    return [design | {"y": random.integers(2, size=400)} for _ in range(2)]


def crossed_sets() -> list[dict]:
    random = np.random.default_rng(0)
    subject, item = np.indices((30, 20)).reshape(2, -1)
    design = {"subject": subject, "item": item, "x": (subject + item) % 2 - 0.5}
    return [design | {"y": random.integers(2, size=len(item))} for _ in range(2)]


def job(name: str) -> tuple[object, list[dict], mc.Method]:
    model, data = mc.examples.logit_normal()
    if name == "density":
        return model, oracles.logit_normal_sets(2), mc.methods.auto()
    if name == "formula":
        return FORMULA, formula_sets(), mc.methods.auto()
    if name == "crossed":
        return CROSSED, crossed_sets(), mc.methods.auto()
    if name in ("Exact", "Expectation", "Gibbs"):
        model, data = mc.examples.bulls()
    if name == "Expectation":
        return model, [data] * 2, mc.methods.em()
    if name == "Sitewise":
        supports = {"params": {"a": mc.real()}, "latent": mc.integer(0, 3)}
        model = mc.Model(lambda p, u, y: p["a"] * u, **supports)
    given = [lambda key, p, u, d: model.closed.posterior(key, p, d)] if name == "Gibbs" else []
    sampler = getattr(samplers, name)(*given)
    return model, [data] * 2, mc.methods.fixed(128, 8).replace(sampler=sampler)


class Module:
    """The text of a compiled program, as the instructions of each of its computations."""

    def __init__(self, text: str) -> None:
        found = re.findall(r"^(ENTRY )?%(\S+) [^\n]*\{\n(.*?)^\}", text, re.DOTALL | re.MULTILINE)
        self.lines = {name: body.splitlines() for _, name, body in found}
        self.entry = next(name for is_entry, name, _ in found if is_entry)

    def loops(self, name: str) -> list[str]:
        """Return the bodies of the loops in a computation."""
        return re.findall(r" while\(.*?body=%([\w.-]+)", "\n".join(self.lines[name]))

    def launches(self, name: str) -> int:
        return sum(map(self._of_an_instruction, self.lines[name]))

    def _of_an_instruction(self, line: str) -> int:
        operation = re.search(r"[\]})] ([a-z-]+)\(", line)[1]
        if operation == "while":
            known = re.search(r'known_trip_count":\{"n":"(\d+)"', line)
            parts = re.findall(r"(?:body|condition)=%([\w.-]+)", line)
            return (int(known[1]) if known else USUAL_TURNS) * sum(map(self.launches, parts))
        if operation in ("call", "conditional"):
            called = re.findall(
                r"%([\w.-]+)", re.split(r"to_apply|_computation", line, maxsplit=1)[1]
            )
            return max(self.launches(name) for name in called if name in self.lines)
        return int(operation not in NO_LAUNCH)

    def of_an_iteration(self) -> int:
        """The program loops over chunks, and within each over iterations."""
        chunk = max(self.loops(self.entry), key=self.launches)
        return max(map(self.launches, self.loops(chunk)))


def row(name: str, device: jax.Device) -> list[object]:
    print(f"compiling {name}", file=sys.stderr)
    function, arguments = rounds.a_round(*job(name), WIDTH)
    on = jax.sharding.SingleDeviceSharding(device)
    there = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=on), arguments)
    program = jax.jit(function, donate_argnums=3).lower(*there).compile(programs.GPU_OPTIONS)
    text = program.as_text()
    return [
        name,
        ", ".join(sorted(set(re.findall(r'custom_call_target="(.*?)"', text)))),
        Module(text).of_an_iteration(),
        len(re.findall(r" sort\(|DeviceRadixSort", text)),
        len(re.findall(r" (send|recv|infeed|outfeed)\(|callback", text)),
        program.memory_analysis().temp_size_in_bytes // WIDTH,
    ]


if __name__ == "__main__":
    topology = topologies.get_topology_desc(platform="cuda", target_config=A100, topology="1x1x1")
    of_samplers = sorted(set(samplers.__all__) - {"Auto", "Block", "Classic", "Sampler"})
    names = sys.argv[1:] or ["density", "formula", "crossed", *of_samplers]
    with programs.settings():
        rows = [row(name, topology.devices[0]) for name in names]
    headings = ["", "library calls", "launches", "sorts", "host transfers", "bytes a replicate"]
    show(__doc__.splitlines()[0], headings, rows, left=2)
