"""What the tests of a finished batch need of its data, found a stack at a time."""

from functools import partial

import numpy as np

from mcem_jax.arrays import Columns
from mcem_jax.batch import work
from mcem_jax.batch.sources import Source
from mcem_jax.compiling import programs
from mcem_jax.engine.after import sensitivity
from mcem_jax.engine.after.deferred import Deferred
from mcem_jax.engine.driver.capacity import FEW
from mcem_jax.engine.driver.progress import Progress
from mcem_jax.engine.request import Request
from mcem_jax.results.record import Record


def sensitivity_of(request: Request, source: Source, record: Record) -> Columns:
    """See `sensitivity.of`. Each of the record's replicates has a maximum."""
    replicates, firsts = np.unique(record["replicate"], return_index=True)
    wanted, record, parts = record["replicate"], record.take(firsts), []
    with programs.settings(), Progress(record.count, " tests", True) as bar:
        # Those that took more caution, or come from an early checkpoint, are taken one by one.
        is_usual = (record["caution"] == request.caution) & ~np.isnan(record["free"]).all(1)
        usual, length = replicates[is_usual], work.replicates_held(request, source)
        for first in range(0, len(usual), length):
            bar.show(first)
            for stack in source.bind(request, usual[first : first + length]):
                capacity = work.capacity_for(request, stack.first.problem, source.count)
                shared = capacity if source.count > FEW else None
                own = record.take(np.searchsorted(replicates, stack.places))
                parts.append((stack.places, sensitivity.of(request, stack, own, shared)))
    for place in np.flatnonzero(~is_usual):
        index = int(replicates[place])
        alone = Deferred(request, partial(source.one, index=index), record.take([place]), index)
        parts.append((replicates[[place]], alone.sensitivity()))
    return sensitivity.in_order(parts, wanted)
