"""A seeded few of the generated models; `benchmarks.answers.twins` runs a thousand."""

import pytest

from tests.twins import judging


@pytest.mark.parametrize(
    ("seed", "ways"),
    [(1, None), (21, ["NumPyro"]), (29, ["StateSpace"])],
)
def test_each_way_of_writing_a_model_gives_its_exact_maximum(seed, ways):
    verdicts = list(judging.judge(seed, ways))
    assert [(one.outcome, one.fault) for one in verdicts] == [("converged", "")] * len(verdicts)
