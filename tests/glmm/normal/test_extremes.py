"""Two maxima, and effects that dwarf the residual."""

import numpy as np
import pytest

import mcem_jax as mc


def height(x, y, same, ratio, reml):
    """Of the dense likelihood, with the coefficients and σ at their best."""
    root = np.linalg.cholesky(np.eye(len(y)) + ratio * same)
    sizes = abs(np.diag(np.linalg.qr(np.linalg.solve(root, np.column_stack([x, y])), "r")))
    rows = len(y) - reml * x.shape[1]
    determinants = np.log(np.diag(root)).sum() + reml * np.log(sizes[:-1]).sum()
    return -rows / 2 * (np.log(2 * np.pi * sizes[-1] ** 2 / rows) + 1) - determinants


@pytest.mark.parametrize("reml", [False, True])
def test_the_higher_of_two_maxima_is_found(reml):
    random, g = np.random.default_rng(0), np.arange(15).repeat(2)
    between = 3 * random.normal(size=15)[g]
    x = between + random.normal(size=30)
    ys = random.normal(size=(30, 1)) + np.outer(between - x, np.linspace(1, 5, 25))
    fits = mc.fit_many(mc.glmm("y ~ x + (1|g)"), {"g": g, "x": x}, responses=ys, reml=reml)
    columns, ratios = np.column_stack([np.ones(30), x]), np.r_[0, np.geomspace(0.01, 1e4, 100)]
    heights = np.array(
        [[height(columns, y, g == g[:, None], r, reml) for r in ratios] for y in ys.T]
    )
    has_a_valley = (np.diff(np.sign(np.diff(heights))) > 0).any(1)
    assert has_a_valley.sum() > 5 and (fits.loglik > heights.max(1) - 1e-3).all()


@pytest.mark.parametrize("reml", [False, True])
@pytest.mark.parametrize("sds", [(1e6, 1e6), (1e6, 1), (1, 1e6)])
def test_crossed_effects_a_million_times_the_residual(sds, reml):
    random, (g, h, k) = np.random.default_rng(1), np.indices((8, 6, 2)).reshape(3, -1)
    y = (
        sds[0] * random.normal(size=8)[g]
        + sds[1] * random.normal(size=6)[h]
        + random.normal(size=96)
    )
    data = {"y": y, "g": g, "h": h, "k": k, "arm": g % 2, "kind": h % 2}
    fit = mc.fit(mc.glmm("y ~ k + arm + kind + (1|g) + (1|h)"), data, reml=reml)
    cube = y.reshape(8, 6, 2)
    left = y - cube.mean((1, 2))[g] - cube.mean((0, 2))[h] - cube.mean((0, 1))[k] + 2 * y.mean()
    tests = fit.tests()
    assert fit.status == "converged" and tests.df[1:] == pytest.approx([82, 6, 4], rel=1e-3)
    assert tests.se[1] == pytest.approx(np.sqrt(left @ left / 82 / 24), rel=1e-3)


def test_slopes_a_million_times_the_residual():
    random, (g, t) = np.random.default_rng(0), np.indices((10, 4)).reshape(2, -1)
    y = 1e6 * random.normal(size=10)[g] * t + 3 * random.normal(size=10)[g] + random.normal(size=40)
    fit = mc.fit(mc.glmm("y ~ t + (t||g)"), {"y": y, "g": g, "t": t}, reml=True)
    squares = np.polyfit(np.arange(4), y.reshape(10, 4).T, 1, full=True)[1].sum()
    assert fit.params["sigma"] == pytest.approx(np.sqrt(squares / 20), rel=1e-3)
    assert fit.tests().df == pytest.approx(9, rel=1e-3)


def test_a_fit_with_many_variances_is_shown_and_saved(tmp_path):
    random, g = np.random.default_rng(0), np.arange(600) % 20
    data = {f"x{at}": random.normal(size=600) for at in range(10)}
    model = mc.glmm(f"y ~ x0 + ({' + '.join(data)}|g)")
    fit = mc.fit(model, data | {"g": g, "y": random.normal(size=600)}, reml=True)
    fit.save(tmp_path / "fit.mcem")
    assert mc.load(tmp_path / "fit.mcem").summary() == fit.summary()
    assert fit.tests("x0").df[0] <= 19
