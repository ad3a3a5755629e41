"""The result of a fit to dosing records, with what follows it."""

from typing import TYPE_CHECKING

import numpy as np

from mcem_jax import checks, labels
from mcem_jax.compiling import programs
from mcem_jax.kinetics.after import plots, predictive, simulation
from mcem_jax.kinetics.records import Records
from mcem_jax.kinetics.subjects import AtTheta, Subjects
from mcem_jax.results.fit import AfterFit, Fit
from mcem_jax.results.record import Header, Record
from mcem_jax.results.tables import Table

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class KineticFit(Fit):
    """A `Fit` of a `Kinetics` model. Its `effects["ID"]` are those on the logs of the parameters.

    What it gives for each record is in the order of the records. A saved or pickled one has the
    estimates and the effects, but no model, and so cannot predict.
    """

    _subjects: Subjects | None = None

    def __init__(
        self, header: Header, record: Record, deferred: AfterFit, subjects: Subjects
    ) -> None:
        super().__init__(header, record, deferred)
        self._subjects = subjects

    @property
    def _at(self) -> AtTheta:
        """The fit's own subjects, at the estimate."""
        if self._subjects is None:
            raise ValueError("this needs the model, which a pickle cannot hold; fit again")
        with programs.settings():
            return AtTheta(self._subjects, self._record["free"][0])

    def subjects(self) -> Table:
        """Return each subject's parameters at its first record, from its mean effects."""
        at, effects = self._at, self.effects["ID"]
        logs = at.typical.values[:, 0] + np.vecdot(
            at.subjects.loadings[:, 0], effects.mean[:, None]
        )
        columns = dict(zip(at.subjects.parts.system.names, np.exp(logs).T, strict=True))
        return Table(
            "The subjects' parameters", at.subjects.records.labels.tolist(), columns, by="ID"
        )

    def shrinkage(self) -> Table:
        """Return how far the subjects' mean effects, and their residuals, fall short of their SDs.

        That is 1 less the ratio of the SDs. Above about 0.3, plots of the subjects' own parameters
        say more of the model than of the subjects.
        """
        at, effects = self._at, self.effects["ID"]
        names = at.subjects.parts.population.varies
        with np.errstate(all="ignore"):
            sds = np.array([self.params[f"sd({name})"] for name in names])
            ratios = np.where(sds > 0, effects.mean[:, : len(names)].std(0, ddof=1) / sds, np.nan)
        shrinkages = 1 - np.r_[ratios, np.nanstd(self.residuals(), ddof=1)]
        return Table("Shrinkage", [*names, "residuals"], {"shrinkage": shrinkages})

    def predict(self, records: object = None, *, level: str = "conditional") -> np.ndarray:
        """Return the curve at each of these records, or of the fit's own. At a dose, it is that
        just after the dose.

        Args:
            level: `"conditional"` for each subject's own curve, at its mean effects; or
                `"population"` for the typical one. A new subject has the typical one either way.
        """
        checks.one_of("level", level, ("conditional", "population"))
        parts, given = self._at.subjects.parts, self._at.subjects.records
        with programs.settings():
            if records is not None:
                given = parts.records(records, needs_values=False)
            at = simulation.at_every_row(parts, given, self._at.theta)
            effects = np.zeros((at.subjects.count, len(at.root.values)))
            if level == "conditional":
                self._fill_in(effects, at.subjects)
            return simulation.curve_at(at, effects)

    def _fill_in(self, effects: np.ndarray, new: Subjects) -> None:
        """Give these subjects the mean effects that the fit has for them and their occasions."""
        known, population = self._at.subjects.records, new.parts.population
        places = labels.positions(known.labels.tolist(), new.records.labels.tolist(), "ID")
        means, varying = self.effects["ID"].mean, len(population.varies)
        effects[places >= 0, :varying] = means[places[places >= 0], :varying]
        if not population.drifts:
            return
        offsets = varying + np.arange(len(population.drifts))
        known_occasions = _occasions(known)
        for (subject, label), number in _occasions(new.records).items():
            place = places[subject]
            known_number = known_occasions.get((place, label))
            if known_number is not None:
                drifts = means[place, offsets + known_number * len(offsets)]
                effects[subject, offsets + number * len(offsets)] = drifts

    def simulate(
        self, records: object = None, replicates: int | None = None, *, seed: int = 0
    ) -> np.ndarray:
        """Return measurements of new subjects, (rows,) or (replicates, rows), before any censoring.

        The records may be of a new regimen, and need no `DV`. Only an observation gets a value.
        """
        if isinstance(records, int) and replicates is None:  # as a formula's fit takes it
            records, replicates = None, records
        checks.whole("replicates", 1 if replicates is None else replicates)
        checks.whole("seed", seed, 0)
        at = self._at
        if records is not None:
            at = simulation.at_the_observations(at.subjects.parts, records, at.theta)
        values = simulation.simulated(at, replicates or 1, np.random.default_rng(seed)).T
        return values[0] if replicates is None else values

    def residuals(self, kind: str = "individual", *, seed: int = 0) -> np.ndarray:
        """Return a residual for each record, with NaN where it is no observation.

        Args:
            kind: `"response"` for the value less the subject's own curve; `"individual"` for that
                in SDs of the error, which is IWRES; or `"npde"` for the normalised prediction
                distribution error, which is standard normal if the model is right. The first two
                are NaN for a censored value.
        """
        kind = str(kind).lower()
        checks.one_of("kind", kind, ("individual", "response", "npde"))
        checks.whole("seed", seed, 0)
        at = self._at
        if kind == "npde":
            return predictive.npde(at, np.random.default_rng(seed))
        subjects, rows = at.subjects, at.subjects.measurements
        curve = self.predict()[subjects.schedule.rows, None]
        gaps = np.where(np.isnan(rows.lower), rows.value - curve, np.nan)
        return subjects.by_row(gaps / at.sds(rows, curve) if kind == "individual" else gaps)[:, 0]

    def plot(self, subjects: object = None, *, log: bool = False) -> "Figure":
        """Draw these subjects' observations, or the first 12's, with their own and their typical
        curves."""
        return plots.fits(self._at.subjects, self.predict, subjects, log)

    def vpc(self, *, bins: int = 8, replicates: int = 500, seed: int = 0) -> predictive.Check:
        """Return a visual predictive check, which has a `plot()`.

        In each bin of time it sets the observed 5th, 50th and 95th percentiles beside the ranges in
        which those fall for 95% of simulated studies.
        """
        for name, value in {"bins": bins, "replicates": replicates}.items():
            checks.whole(name, value)
        subjects = self._at.subjects
        studies = self.simulate(None, replicates, seed=seed)
        return predictive.Check(subjects.records, subjects.parts.system.outputs, studies, bins)


def _occasions(records: Records) -> dict[tuple[int, object], int]:
    """Return the number of each subject's occasion, by the subject and the occasion's label."""
    pairs = zip(records.subjects, records.occasion_labels, strict=True)
    return dict(zip(pairs, records.occasions, strict=True))
