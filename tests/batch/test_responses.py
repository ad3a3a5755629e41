"""One design with many responses."""

import json
import pickle
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import sparse, stats

import mcem_jax as mc
from mcem_jax.cli.main import main
from tests import oracles

MODEL = mc.glmm("y ~ arm + offset(size) + (1|donor)", "negative_binomial")
NORMAL = mc.glmm("y ~ arm + (1|donor)")
NAMES = [f"gene{number}" for number in range(30)]


@pytest.fixture(scope="module")
def cells():
    random, donor = np.random.default_rng(0), np.arange(12).repeat(20)
    frame = pd.DataFrame({"donor": donor, "arm": donor % 2, "size": random.normal(0, 0.3, 240)})
    means = np.exp(frame["size"].to_numpy()[:, None] + random.normal(0, 0.6, (12, 30))[donor])
    return frame.set_axis(frame.index + 100), random.negative_binomial(2, 2 / (2 + means))


def kinds(frame, counts):
    table = pd.DataFrame(counts, frame.index, NAMES)
    return {
        "array": (frame, counts),
        "sparse": (frame, sparse.csr_array(counts)),
        "frame": (frame, table),
        "names": (frame.join(table), NAMES),
        "annotated": (frame, SimpleNamespace(X=sparse.csr_matrix(counts), var_names=NAMES)),
    }


def test_every_kind_of_matrix_gives_each_columns_own_fit(cells):
    frame, counts = cells
    results = {k: mc.fit_many(MODEL, d, responses=y) for k, (d, y) in kinds(*cells).items()}
    fits = results["frame"]
    assert fits.converged.all() and list(fits.labels) == list(results["annotated"].labels) == NAMES
    for other in results.values():
        np.testing.assert_array_equal(other.params["arm"], fits.params["arm"])
    for place in np.flatnonzero(fits.status == "converged")[:3]:
        y = counts[:, place, None]

        def loglik(point, y=y):
            fixed = (point[0] + point[1] * frame["arm"] + frame["size"]).to_numpy()[:, None]
            chances = point[3] / (point[3] + np.exp(fixed + point[2] * oracles.NODES[::4]))
            weights = oracles.LOG_WEIGHTS[::4] + np.log(4)
            return oracles.marginal(
                stats.nbinom.logpmf(y, point[3], chances), frame["donor"], weights
            )

        oracles.assert_matches(fits[place], fits.names, loglik)
    assert fits[0].predict().shape == (240,)


def test_a_response_loses_only_its_own_rows_and_a_bad_one_stops_no_other(cells):
    frame, counts = cells[0].copy(), cells[1].astype(float)
    frame.loc[105, "size"] = counts[:7, 0] = counts[:, 1] = counts[frame["donor"] == 3, 2] = np.nan
    counts[:, 3], counts[9, 4], counts[9, 5] = 0, -1, 0.5
    with pytest.warns(mc.ConvergenceWarning, match="4 of 30"):
        fits = mc.fit_many(MODEL, frame, responses=sparse.csc_array(counts))
    assert (fits.status[[1, 3, 4, 5]] == "invalid").all() and "is 0 or" in fits.messages[3]
    assert "missing" in fits.messages[1] and "-1" in fits.messages[4] and "0.5" in fits.messages[5]
    tests = fits.tests("arm")
    assert np.isnan(tests["p_adjusted"]).sum() == 4
    for place, rows in {0: 233, 2: 219, 6: 239}.items():
        single = mc.fit(MODEL, frame.assign(y=counts[:, place]))
        assert fits[place].n_obs == single.n_obs == rows
        assert fits.params["arm"][place] == pytest.approx(single.params["arm"], abs=0.003)
        assert tests["df"][place] == pytest.approx(single.tests("arm")["df"][0], rel=0.03)


def test_a_fit_is_found_by_its_label_and_one_that_never_ran_says_why(cells, tmp_path):
    frame, table = kinds(*cells)["frame"]
    with pytest.warns(mc.ConvergenceWarning, match="1 invalid"):
        fits = mc.fit_many(NORMAL, frame, responses=table.assign(gene4=0))[3:]
    assert fits["gene7"].loglik == pytest.approx(mc.fit(NORMAL, frame.assign(y=table.gene7)).loglik)
    with pytest.raises(KeyError, match="no fit is labelled 'gene0'"):
        fits["gene0"]
    empty = fits["gene4"]
    empty.save(tmp_path / "empty.mcem")
    for fit in empty, mc.load(tmp_path / "empty.mcem"), pickle.loads(pickle.dumps(empty)):
        assert "the response is 0" in str(fit.summary()) and fit.rows_used == 0
        for name in "predict", "residuals", "means", "effects":
            with pytest.raises(ValueError, match="has no estimate: the response is 0"):
                getattr(fit, name)
        with pytest.raises(ValueError, match="has no estimate"):
            fit.sample_effects(1)


@pytest.mark.parametrize(("simulated", "fitted"), [("y", "log(y)"), ("log(y)", "y")])
def test_a_simulated_response_is_not_taken_for_another_transform_of_it(cells, simulated, fitted):
    frame = cells[0].assign(y=np.arange(1.0, 241))
    source, other = (mc.glmm(f"{left} ~ 1 + (1|donor)") for left in (simulated, fitted))
    simulate = source.simulator(frame, {"Intercept": 9, "sd(1|donor)": 1, "sigma": 1})
    with pytest.raises(ValueError, match="would take them for"):
        mc.fit_many(other, simulate, replicates=2)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda table: table[:-1], "239 rows"),
        (lambda table: table.to_numpy().T, "transpose"),
        (lambda table: table[::-1], "row 0 is 339 there and 100 here"),
        (lambda table: table.to_numpy()[:, 0], "a column for each"),
        (lambda table: ["gen1"], "no column 'gen1'"),
        (lambda table: table.astype(str), "no response can be fitted"),
    ],
)
def test_responses_that_do_not_match_the_frame_are_refused(cells, change, message):
    frame, table = kinds(*cells)["frame"]
    with pytest.raises(ValueError, match=message):
        mc.fit_many(NORMAL, frame, responses=change(table))


def test_a_fault_of_the_design_or_the_call_is_an_error(cells):
    frame, counts = cells
    for model, options, message in [
        (mc.glmm("y ~ dose + (1|donor)"), {}, "no column 'dose'"),
        (NORMAL, {"by": "arm"}, "does not go with"),
        (mc.examples.logit_normal()[0], {}, "needs a formula"),
    ]:
        with pytest.raises(ValueError, match=message):
            mc.fit_many(model, frame, responses=counts, **options)


@pytest.mark.filterwarnings("ignore::ResourceWarning")
def test_a_checkpoint_and_a_cluster_serve_responses(cells, tmp_path):
    from distributed import Client

    frame, counts = cells
    fits = mc.fit_many(NORMAL, frame, responses=counts, checkpoint=tmp_path, batch_size=8)
    min(tmp_path.iterdir()).unlink()
    resumed = mc.fit_many(NORMAL, frame, responses=sparse.coo_array(counts), checkpoint=tmp_path)
    with pytest.raises(ValueError, match="differs in its data"):
        mc.fit_many(NORMAL, frame, responses=counts[:, ::-1], checkpoint=tmp_path)
    with Client(n_workers=1, processes=False, dashboard_address=None) as client:
        options = {"responses": sparse.csr_array(counts), "client": client, "batch_size": 8}
        sent = mc.fit_many(NORMAL, frame, **options)
    for other in resumed, sent:
        np.testing.assert_allclose(
            other.tests("arm")["p_value"], fits.tests("arm")["p_value"], 1e-3
        )


def test_the_plots_show_what_was_found(cells):
    frame, table = kinds(*cells)["frame"]
    table = table.rename(columns={"gene0": "$x^"}).astype(float)
    table["$x^"] += 9 * frame["arm"]
    tests = mc.fit_many(NORMAL, frame, responses=table, reml=True).tests("arm")
    volcano, uniform = mc.plots.volcano(tests), mc.plots.p_values(tests)
    assert [len(line.get_xdata()) for line in volcano.axes[0].lines] == [29, 1]
    assert uniform.axes[1].lines[1].get_ydata()[0] == pytest.approx(-np.log10(tests.p_value[0]))
    assert volcano._repr_png_() and uniform._repr_png_()


@pytest.mark.parametrize("suffix", [".csv", ".xlsx", ".parquet", ".dta"])
def test_the_command_takes_the_columns_of_a_wide_file(cells, tmp_path, capsys, suffix):
    wide, file = kinds(*cells)["names"][0].reset_index(drop=True), tmp_path / f"wide{suffix}"
    writers = {".csv": wide.to_csv, ".xlsx": wide.to_excel, ".parquet": wide.to_parquet}
    writers.get(suffix, wide.to_stata)(file)
    patterns = ["gene3:gene5", "gene2*", "GENE0"]
    assert main(["fit", str(file), "y ~ arm + (1|donor)", "--json", "--responses", *patterns]) == 0
    printed, chosen = json.loads(capsys.readouterr().out), [3, 4, 5, 2, *range(20, 30), 0]
    assert printed["labels"] == [NAMES[at] for at in chosen]
    expected = mc.fit_many(NORMAL, cells[0], responses=cells[1][:, chosen])
    np.testing.assert_allclose(printed["params"]["arm"], expected.params["arm"], atol=1e-9)
    assert main(["fit", str(file), "y ~ arm + (1|donor)", "--responses", "protein*"]) == 2


def test_the_command_ignores_a_patterns_case_and_notes_a_levels(cells, tmp_path, capsys):
    wide = kinds(*cells)["names"][0]
    wide["arm"] = np.where(wide["arm"], "new", "old")
    wide.loc[100, "arm"] = "Old"
    wide.to_csv(file := tmp_path / "wide.csv")
    main(["fit", str(file), "y ~ arm + (1|donor)", "--responses", "GENE1*"])
    printed = capsys.readouterr()
    assert "gene19" in printed.out and "look alike: 'Old' and 'old'" in printed.err


def test_a_word_in_one_column_of_a_wide_file_stops_no_other(cells, tmp_path, capsys):
    wide = kinds(*cells)["names"][0].astype(object)
    wide.loc[107, "gene1"], wide.loc[108, "gene2"] = "n.d.", "1,5,7"
    wide.to_csv(file := tmp_path / "wide.csv")
    arguments = "fit", str(file), "y ~ arm + (1|donor)", "--json", "--responses", "gene0:gene3"
    assert main(list(arguments)) == 1
    printed = json.loads(capsys.readouterr().out)
    assert printed["converged"] == [True, False, False, True] and "gene1" in printed["messages"][1]


@pytest.mark.parametrize("further", [[0], [5], [0, 5], [2.5]])
def test_a_later_response_with_further_categories_has_them_and_its_own_tests(further):
    random, g = np.random.default_rng(0), np.arange(120) % 15
    design = {"g": g, "x": random.normal(size=120)}
    eta = design["x"][:, None] + random.normal(size=(15, 9))[g]
    ratings = 1.0 + np.digitize(random.logistic(eta), [-1, 0, 1])
    for place, category in enumerate(further):
        ratings[4 * place : 4 * place + 4, 7 + place :] = category
    model = mc.glmm("y ~ x + (1|g)", "ordinal")
    fits = mc.fit_many(model, design, responses=ratings)
    for index in 0, 8:
        one = mc.fit(model, design | {"y": ratings[:, index]})
        assert fits.tests("x")["df"][index] == pytest.approx(one.tests("x")["df"][0], rel=0.01)
        for name, value in one.params.items():
            assert fits[index].params[name] == pytest.approx(value, abs=0.01)
            if further != [2.5]:  # which takes the place of a threshold that the others have
                assert fits.params[name][index] == pytest.approx(value, abs=0.01)
