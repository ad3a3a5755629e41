"""No pair of `fit_many`'s options stalls. The benchmark `option_pairs` has models that compile."""

import pytest

from tests.batch import option_pairs


@pytest.mark.parametrize("job", list(option_pairs.jobs(("normal", "counts"))))
def test_a_job_returns_its_estimates(job, tmp_path):
    fits = option_pairs.fitted(job, tmp_path, patience=300)
    assert fits is not None and len(fits) == option_pairs.COUNT and fits.converged.all()
    assert (fits.params["x"] == 0.3).all() == bool(job["fixed"]) and fits.reml == job["reml"]
    if job["model"] == "counts":
        assert abs(fits.params["x"].mean() - 0.3) < 0.15
