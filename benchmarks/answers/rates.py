"""The linear rate of EM and EM gradient, against the largest fraction of missing information."""

import mcem_jax as mc
from benchmarks.measure import show
from tests import zoo

if __name__ == "__main__":
    rows = []
    for make in (mc.examples.bulls, mc.examples.logit_normal, zoo.linkage):
        for name, update in (("EM", None), ("EM gradient", mc.updates.EMGradient())):
            rate = mc.study.linear_rate(*make(), update=update)
            figures = rate.observed, rate.predicted, zoo.EXACT[make.__name__]["em_rate"]
            rows.append([make.__name__, name, *(f"{figure:.4f}" for figure in figures)])
    show(__doc__, ["", "", "observed", "predicted", "exact"], rows, left=2)
