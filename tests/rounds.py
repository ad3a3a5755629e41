"""The program of a traced round, for tests and benchmarks that only lower or compile it."""

import jax
import numpy as np

from mcem_jax.arrays import take
from mcem_jax.engine.driver import on_device
from mcem_jax.engine.driver.chunks import data_of, in_chunks
from mcem_jax.engine.request import PRECISION, Request
from mcem_jax.estep import choosing
from mcem_jax.model.binding.variants import Example


def a_round(model, datasets, method, width):
    """Return the program for `width` replicates like these, and the shapes of its arguments."""
    request = Request.of(model, method, 0, None, PRECISION)
    example = Example(datasets[0], model.bind(datasets[:1], request.options()).only())
    problems = model.bind(datasets, request.options(), example).only_stack().problems
    method = request.resolve(take(problems, 0))
    e_step = choosing.traced(choosing.kind_for(method, take(problems, 0)), method, problems)
    draws = int(method.draws.first(e_step.problem, e_step.traits))

    def held(leaf):
        count = 1 if leaf.strides[0] == 0 or len(leaf) == 1 else width
        return jax.ShapeDtypeStruct((count, *leaf.shape[1:]), leaf.dtype)

    placed = jax.tree.map(held, data_of(e_step))
    starts = np.zeros((width, problems.space.size)), np.zeros((width, 2), np.uint32), None
    order = np.zeros((1, width), int), np.ones(1, int)
    begin = in_chunks(on_device.first_state, (None,))
    state, _ = jax.eval_shape(begin, method, placed, starts, None, *order)
    arguments = method, placed.drawing(draws), None, state, *order
    shapes = jax.tree.map(lambda a: jax.ShapeDtypeStruct(np.shape(a), np.result_type(a)), arguments)
    return in_chunks(on_device.a_round, (None,)), shapes
