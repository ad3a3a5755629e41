"""Each of many responses has the answer of its own single fit, whatever it lacks."""

import csv

import anndata
import dask.array
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import mcem_jax as mc
from mcem_jax.cli.main import main
from tests.study import generated

MODEL = mc.glmm("y ~ arm + batch + (1|id)")


def cells(count=3):
    random, person = np.random.default_rng(0), np.arange(10).repeat(6)
    table = {"id": person, "arm": np.where(person % 2, "t", "c"), "batch": list("pqr") * 20}
    table = pd.DataFrame(table, [f"cell {at}" for at in range(60)])
    rates = np.exp(1 + 0.5 * random.normal(size=(10, count))[person])
    return table, 1.0 * random.poisson(rates)


@pytest.mark.parametrize("seed", range(4))
def test_generated_responses_have_the_tests_of_their_single_fits(seed):
    assert generated.responses_against_single_fits(seed) < 0.03


def test_without_the_first_level_the_others_coefficients_mean_nothing(tmp_path):
    table, ys = cells()
    ys[table.batch == "p", 1] = np.nan
    ys[table.batch != "p", 2] = np.nan
    options = {"responses": ys, "checkpoint": tmp_path / "job"}
    fits = mc.fit_many(MODEL, table, **options)
    alone = mc.fit(MODEL, table.assign(y=ys[:, 1]))
    assert np.isnan(fits.params["batch[T.q]"]).tolist() == [False, True, True]
    assert np.isnan(fits.params["Intercept"]).tolist() == [False, True, False]
    assert fits.confint()["arm[T.t]"][1] == pytest.approx(alone.confint()["arm[T.t]"], rel=1e-4)
    np.testing.assert_allclose(fits[1].predict(), alone.predict(), rtol=1e-4)
    fits[1].save(tmp_path / "one.mcem")
    assert mc.load(tmp_path / "one.mcem").tests("arm").se == pytest.approx(
        alone.tests("arm").se, rel=1e-4
    )
    fits.save(tmp_path / "all.mcem")
    for one in fits, mc.load(tmp_path / "all.mcem"), mc.fit_many(MODEL, table, **options):
        for df in "auto", 7:
            tests, expected = one.tests("batch", df=df), alone.tests("batch", df=df)
            assert tests.numerator_df[:2].tolist() == [2, 1] and np.isnan(tests.p_value[2])
            assert tests.p_value[1] == pytest.approx(expected.p_value[0], rel=1e-4)
        assert np.isnan(one.tests("batch[T.q]").p_value).tolist() == [False, True, True]
    with pytest.warns(mc.ConvergenceWarning, match="2 invalid"):
        held = mc.fit_many(MODEL, table, responses=ys, fixed={"batch[T.q]": 0})
    assert "batch[T.q]" in held.messages[1]


@pytest.mark.parametrize("reml", [False, True])
def test_a_level_of_zeros_leaves_the_tests_of_the_other_rows(reml):
    (table, ys), model = cells(2), mc.glmm("y ~ arm + batch + (1|id)", "poisson")
    ys[table.batch == "p", 1] = 0
    with pytest.warns(mc.ConvergenceWarning, match="1 diverged"):
        fits = mc.fit_many(model, table, responses=ys, reml=reml)
    rest = mc.fit(model, table.assign(y=ys[:, 1]).query("batch != 'p'"), reml=reml).tests("arm")
    for found in fits.tests("arm").p_value[1], fits[1].tests("arm").p_value[0]:
        assert found == pytest.approx(rest.p_value[0], abs=0.01)
    assert np.isnan(fits[1].tests().p_value).tolist() == [True, False, True, True]


def test_reml_with_counts_in_too_few_groups_has_no_maximum():
    table, ys = cells(1)
    data = table.assign(y=ys[:, 0] * (table.id < 2))
    with pytest.warns(mc.ConvergenceWarning, match=r"sd\(1\|id\)"):
        fit = mc.fit(mc.glmm("y ~ arm + (1|id)", "poisson"), data, reml=True)
    assert fit.status == "diverged" and fit.iterations < 20


def test_constants_come_from_the_rows_that_a_response_lacks_too(tmp_path):
    table, ys = cells(1)
    age = np.arange(60.0)
    data = table.assign(age=age, y=np.where(age < 40, ys[:, 0], np.nan))
    data["by_hand"] = (age - age.mean()) / age.std(ddof=1)
    mc.fit(mc.glmm("y ~ scale(age)"), data).save(tmp_path / "fit.mcem")
    fit, expected = mc.load(tmp_path / "fit.mcem"), mc.fit(mc.glmm("y ~ by_hand"), data)
    np.testing.assert_allclose(list(fit.params.values()), list(expected.params.values()))
    np.testing.assert_allclose(fit.predict(data), expected.predict(data))


@pytest.mark.parametrize("kind", ["array", "sparse", "list"])
def test_a_batch_does_not_see_later_changes_to_its_data(kind):
    table, ys = cells()
    table = {name: table[name].to_numpy().copy() for name in table}
    expected = mc.fit_many(MODEL, table, responses=ys).tests("arm", robust=True).se
    matrix = sparse.csc_array(ys) if kind == "sparse" else ys
    given = (
        {"data": [table | {"y": y} for y in ys.T]}
        if kind == "list"
        else {"data": table, "responses": matrix}
    )
    fits = mc.fit_many(MODEL, **given)
    matrix *= 10
    table["id"][:] = np.arange(60) % 10
    np.testing.assert_allclose(fits.tests("arm", robust=True).se, expected, rtol=1e-5)


def test_layers_lazy_matrices_and_repeated_names():
    table, ys = cells()
    expected = mc.fit_many(MODEL, table, responses=ys).params["arm[T.t]"]
    lazy = dask.array.from_array(sparse.csr_matrix(ys), (20, 3), asarray=False)
    layered = anndata.AnnData(obs=table, shape=(60, 3), layers={"counts": lazy})
    repeated = pd.DataFrame(ys, table.index, ["A", "B", "A"])
    for given in {"responses": layered, "layer": "counts"}, {"responses": repeated}:
        np.testing.assert_allclose(mc.fit_many(MODEL, table, **given).params["arm[T.t]"], expected)
    for given, words in [
        ({"responses": layered}, r"no X; give layer=, as one of \['counts'\]"),
        ({"responses": layered, "layer": "count"}, "did you mean 'counts'"),
        ({"responses": ys, "layer": "counts"}, "not one"),
    ]:
        with pytest.raises(ValueError, match=words):
            mc.fit_many(MODEL, table, **given)


def test_an_anndata_must_not_contradict_the_table():
    table, ys = cells()
    annotated, numbered = anndata.AnnData(ys, obs=table), table.reset_index(names="barcode")
    recoded = numbered.assign(arm=numbered.arm.map({"c": 0, "t": 1}), id=100 + numbered.id)
    assert mc.fit_many(MODEL, recoded, responses=annotated).converged.all()
    turned = numbered[::-1].reset_index(drop=True)
    for data, words in (turned, "obs_names"), (turned.drop(columns="barcode"), r"obs\['id'\]"):
        with pytest.raises(ValueError, match=f"contradicts the data: in row 0, {words}"):
            mc.fit_many(MODEL, data, responses=annotated)


def test_the_command_writes_the_test_of_every_response(tmp_path, capsys):
    table, ys = cells(65)
    table.join(pd.DataFrame(ys, table.index).add_prefix("g")).to_csv(tmp_path / "in.csv")
    arguments = ["fit", str(tmp_path / "in.csv"), MODEL.formula.text, "--responses", "g*"]
    assert main([*arguments, "--tests", "--table", str(tmp_path / "out.csv")]) == 0
    *_, last = csv.DictReader((tmp_path / "out.csv").read_text().splitlines())
    expected = mc.fit(MODEL, table.assign(y=ys[:, -1])).tests("arm").p_value[0]
    assert float(last["p_value(arm)"]) == pytest.approx(expected, rel=1e-4)
    assert capsys.readouterr().out.count("\ng64 ") == 4
