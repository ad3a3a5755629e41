"""A checkpoint's batches are sized by the clock."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

import mcem_jax as mc
from mcem_jax.batch import pace
from mcem_jax.results.record import Record
from tests import oracles


@given(st.floats(1e-5, 15), st.integers(1, 3000))
def test_no_batch_takes_a_minute_and_each_replicate_comes_once(monkeypatch, seconds_each, count):
    clock = [0.0]
    monkeypatch.setattr(pace.time, "monotonic", lambda: clock[0])
    batches, seen = pace.Pace(np.arange(count), 1, 1000), []
    for batch in batches:
        clock[0] += seconds_each * len(batch)
        batches.ended(Record(replicate=batch, status=batch))
        seen.append(batch)
    monkeypatch.undo()
    np.testing.assert_array_equal(np.concatenate(seen), np.arange(count))
    assert max(map(len, seen)) * seconds_each < 60
    assert len(seen) <= 6 + count * seconds_each / 10


def test_a_slow_job_is_written_in_many_parts_with_the_same_result(tmp_path, monkeypatch):
    model, datasets = mc.examples.logit_normal()[0], oracles.logit_normal_sets(300)
    whole = mc.fit_many(model, datasets, workers=1)
    monkeypatch.setattr(pace, "_SECONDS", 1e-6)
    parts = mc.fit_many(model, datasets, workers=1, checkpoint=tmp_path)
    assert len(list(tmp_path.iterdir())) > 2
    np.testing.assert_allclose(parts.params["beta"], whole.params["beta"], rtol=1e-9)
