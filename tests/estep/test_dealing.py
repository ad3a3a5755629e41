"""Levels go out to lanes and come back as they were."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from mcem_jax.estep.grouped.dealing import Deal
from mcem_jax.estep.grouped.packing import Sizes

SIZES = Sizes(lanes=32, strips=3, blocks=5, values=0)
DEALS = st.builds(
    Deal,
    st.integers(1, 70),
    st.integers(1, 100),
    st.just(SIZES),
    st.sampled_from([0, 8, 16, 25, 48, 64, 4096]),
)


@settings(derandomize=True, deadline=None)
@given(DEALS)
def test_each_level_is_in_one_lane_of_its_own_replicate(deal):
    values = np.random.default_rng(0).uniform(1, 2, (2, deal.levels + 3, deal.count))
    dealt, real = deal.of_levels(values), values[:, : deal.levels]
    assert dealt.shape == (deal.calls, 2, SIZES.blocks, SIZES.lanes)
    np.testing.assert_array_equal(deal.by_level(list(dealt)), real)

    used = dealt[:, 0, : deal.slots].reshape(deal.calls, deal.in_a_call, deal.blocks, -1)
    in_lanes = used.sum(2)
    owners = deal.of_replicates(np.arange(deal.count))[:, : deal.in_a_call]
    assert not in_lanes[np.arange(deal.in_a_call) >= deal.strips[:, None]].any()
    in_all_parts = np.bincount(owners.ravel(), in_lanes.ravel())
    np.testing.assert_allclose(in_all_parts, deal.parts * real[0].sum(0))
    np.testing.assert_allclose(deal.by_fold(list(in_lanes)).sum(0), real[0].sum(0))


def test_few_replicates_are_folded_to_fill_the_lanes():
    assert Deal(4, 64, SIZES, 8).folds == 1
    assert Deal(4, 2, SIZES, 8).blocks == 1
