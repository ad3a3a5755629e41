"""What is tried next, and which result stands. A script stands in for the runs."""

import math
import subprocess
import sys

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mcem_jax.engine.attempts.rules import Plan, Result, Start, next_attempt, standing
from mcem_jax.status import MAXIMA, Status

PLAIN, MIXTURE = Plan(may_restart=True), Plan(is_mixture=True, may_restart=True)
LONG, PUBLISHED = MIXTURE._replace(has_excerpt=True), Plan(needs_assessment=True)


def ends(status=Status.CONVERGED, height=0.0, **more):
    return {"status": status, "height": height, "iterations": 10} | more


def history(plan, *script):
    """The results of attempts that end as the script says, which must be just long enough."""
    results = []
    for row, ending in enumerate(script):
        attempt = next_attempt(plan, results)
        assert attempt is not None
        results.append(Result(attempt, row=row, **ending))
    assert next_attempt(plan, results) is None
    return results


def starts(results):
    return [result.attempt.start for result in results]


def test_they_need_no_jax():
    script = "import sys, mcem_jax.engine.attempts.rules; sys.exit('jax' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0


def test_a_maximum_takes_one_attempt():
    assert starts(history(PLAIN, ends())) == [Start.GIVEN]


def test_fallbacks_follow_one_another_from_the_same_start_and_the_last_stands():
    results = history(PLAIN, ends(fallback="wide"), ends(fallback="chain"), ends(Status.MAX_DRAWS))
    assert [result.attempt.sampler for result in results] == ["", "wide", "chain"]
    assert starts(results) == [Start.GIVEN] * 3 and standing(results).result.row == 2


def test_a_replicate_that_a_batch_left_goes_on_alone():
    results = history(PLAIN, ends(fallback="wide"), ends(Status.RUNNING), ends())
    assert results[2].attempt == results[1].attempt._replace(alone=True)


@pytest.mark.parametrize(("iterations", "row"), [(3, 0), (12, 1)])
def test_a_run_cut_short_ends_the_attempts_and_stands_only_if_it_got_further(iterations, row):
    cut = ends(Status.MAX_SECONDS, iterations=iterations, fallback="chain")
    assert standing(history(MIXTURE, ends(fallback="wide"), cut)).result.row == row


@pytest.mark.parametrize(
    ("second", "row"),
    [(ends(height=-0.05), 1), (ends(height=-1), 0), (ends(Status.UNIDENTIFIED, 9), 0)],
)
def test_a_restart_stands_only_at_a_maximum_that_is_as_high(second, row):
    results = history(PLAIN, ends(Status.DIVERGED), second)
    assert starts(results) == [Start.GIVEN, Start.SEARCHED] and standing(results).result.row == row


def test_a_restart_begins_with_the_first_sampler():
    results = history(PLAIN, ends(fallback="wide"), ends(Status.BAD_START, math.nan), ends())
    assert results[2].attempt.sampler == "" and standing(results).result.row == 2


@pytest.mark.parametrize(
    ("plan", "ending"),
    [
        (Plan(), ends(Status.DIVERGED)),
        (PLAIN._replace(is_small=False), ends(Status.DIVERGED)),
        (PLAIN, ends(Status.DIVERGED, kinked=True)),
        (PLAIN, ends(Status.MAX_ITERATIONS, iterations=20)),
        (PLAIN, ends(Status.MAX_DRAWS)),
        (PUBLISHED, ends(Status.BAD_START)),
    ],
)
def test_failures_that_get_no_other_attempt(plan, ending):
    assert len(history(plan, ending)) == 1


@pytest.mark.parametrize(
    ("heights", "noise", "row", "disagree"),
    [((5, 5, 5), 0, 1, False), ((5, 8, 6), 0, 2, True), ((5, 8, 6), 1, 1, False)],
)
def test_a_mixture_keeps_its_highest_maximum_beyond_noise(heights, noise, row, disagree):
    others = [ends(height=height, noise=noise) for height in heights]
    results = history(MIXTURE, ends(Status.UNIDENTIFIED), *others)
    assert starts(results) == [Start.TOGETHER, *[Start.APART] * 3]
    assert standing(results) == (results[row], disagree)


def test_a_long_series_tries_its_starts_on_an_excerpt_and_reports_their_disagreement():
    results = history(LONG, *(ends(height=h) for h in (0, 3, 9, 9)), ends(height=-500))
    assert [result.attempt.on_excerpt for result in results] == [True] * 4 + [False]
    assert results[4].attempt.start == Start.PILOT and standing(results) == (results[4], True)


def test_an_excerpt_with_no_maximum_leaves_the_starts_to_the_whole_series():
    results = history(LONG, *[ends(Status.UNIDENTIFIED)] * 5, *[ends()] * 4)
    assert starts(results)[4:6] == [Start.SEARCHED, Start.TOGETHER]
    assert not standing(results).result.attempt.on_excerpt


def test_a_published_method_is_assessed_after_its_fallbacks():
    script = ends(fallback="wide"), ends(Status.COMPLETED), ends(fallback="wide"), ends()
    results = history(PUBLISHED, *script)
    assert starts(results) == [Start.GIVEN] * 2 + [Start.ESTIMATE] * 2
    assert results[2].attempt.sampler == "" and standing(results).result.row == 3


@settings(max_examples=300)
@given(st.sampled_from([PLAIN, MIXTURE, LONG]), st.data())
def test_attempts_come_to_an_end_and_lose_no_maximum(plan, data):
    statuses = st.sampled_from([Status.CONVERGED, Status.DIVERGED, Status.NON_FINITE])
    results = []
    while attempt := next_attempt(plan, results):
        assert attempt not in [result.attempt for result in results]
        results.append(Result(attempt, data.draw(statuses), 10, data.draw(st.integers(0, 3))))
    best = standing(results).result
    rivals = [r for r in results if r.status in MAXIMA and not r.attempt.on_excerpt]
    rivals = [r for r in rivals if r.attempt.start != Start.SEARCHED]
    assert not best.attempt.on_excerpt and len(results) <= 10
    assert all(best.status in MAXIMA and best.height >= rival.height for rival in rivals)


def test_a_restart_that_fails_on_the_same_ridge_gets_no_fallback():
    diverged, stuck = ends(Status.DIVERGED), {"status": Status.UNIDENTIFIED, "fallback": "wider"}
    assert standing(history(PLAIN, diverged, ends(**stuck))).result.status == Status.DIVERGED
    elsewhere = history(PLAIN, diverged, ends(height=2.0, **stuck), ends(height=2.0))
    assert standing(elsewhere).result.attempt.sampler == "wider"
