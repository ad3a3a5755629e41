"""Users' names stay text in a table for a paper."""

import maketables
import numpy as np

import mcem_jax as mc


def test_names_are_escaped_for_latex_alone_and_can_still_be_relabelled():
    random, g = np.random.default_rng(0), np.arange(120) % 10
    data = {"site_id": g, "dose_mg": random.normal(size=120), "f": ["50%", r"\input{x}_&"] * 60}
    data["n_seen"] = random.poisson(np.exp(1 + g / 9)) * (random.random(120) > 0.3)
    model = mc.glmm("n_seen ~ dose_mg * f + (1|site_id)", "poisson", zero_inflation="~ dose_mg")
    fit = mc.fit(model, data)
    table = maketables.ETable([fit])
    latex, page = table.make(type="tex"), table.make(type="gt").as_raw_html()
    for text in r"n\_seen", r"sd(1|site\_id)", r"zi:dose\_mg", r"\textbackslash{}input\{x\}\_\&":
        assert text in latex
    assert "_" not in latex.replace(r"\_", "") and r"dose\_mg $\times$ f" in latex
    assert "sd(1|site_id)" in page and r"\input{x}_&amp;" in page
    relabelled = maketables.ETable([fit], labels={"dose_mg": "Dose", "n_seen": "Seen"})
    assert r"Dose $\times$ f" in relabelled.make(type="tex")
