"""What a metric reads: a block of finished trials, and the results that several metrics share."""

import numpy as np

from jaxcara.engine.recorders import Checkpoints
from jaxcara.engine.result import FinishedTrial
from jaxcara.hints import Floats
from jaxcara.simulation.balance import by_level
from jaxcara.simulation.by_patient import PatientTotals
from jaxcara.simulation.true_values import TrueValues
from jaxcara.simulation.verdicts import Verdicts
from jaxcara.spec.trial_spec import TrialSpec


class Trials:
    """Finished trials, along the first axis of every array. What is shared is computed once, here.

    Attributes:
        finished: The trials as the engine gives them.
        spec: The trial that they are runs of.
        truth: The scenario's truth. The trials of a batch share only its strata and conduct.
        true: Its means and variances, and which conclusions are right in it. In a batch these
            have a first axis of trials too.
        data: Their final tables.
        verdicts: What the analyses find.
        assigned: The patients in each cell.
        sizes: The patients in each stratum, with an axis of one for the arms.
        enrolled: The patients in all.
        margins: The patients on each arm, in all and then at each level of each covariate.
        wins: Whether each arm is found to be better, by the monitor or else by its own test.
        harms: Whether it is found to be worse.
        rejects: Whether the trial rejects, by the monitor or else by the test at its end.
        dropped: With a monitor, whether each arm has been dropped.
        stops: With a monitor, whether it ends at each look.
        affected: The patients in strata where the arms truly differ.
        on_best: Those of them who are on a best arm.
        lead: How many more of them are on the best arm than on the worst.
        path: With checkpoints, the tables `assigned`, `observed` and `average` at each.
    """

    def __init__(
        self, finished: FinishedTrial, spec: TrialSpec, true: TrueValues, verdicts: Verdicts
    ) -> None:
        self.finished, self.spec, self.truth = finished, spec, spec.truth
        self.true, self.verdicts = true, verdicts
        self.data, self.layout = finished.data, finished.data.layout
        self.assigned = np.asarray(self.data.assigned)
        self.sizes, self.enrolled = self.assigned.sum(-1, keepdims=True), self.assigned.sum((1, 2))
        self.margins = by_level(self.assigned, self.layout.levels, self.data.rows)
        self.affected, self.on_best, self.lead = self._counts_by_benefit()
        if (stopping_rule := spec.stopping_rule) is None:
            rejects = np.asarray(verdicts.main.arm_rejects)
            is_harm = rejects & (verdicts.z < 0) & (spec.analysis.sides == 2)
            self.wins, self.harms = (
                np.pad(each, [(0, 0), (0, 1)]) for each in (rejects & ~is_harm, is_harm)
            )
            self.rejects = np.asarray(verdicts.main.rejects)
        else:
            state = finished.decisions
            self.wins, self.harms, self.dropped = (
                np.asarray(each > 0) for each in (state.wins, state.worse, state.dropped)
            )
            self.rejects = np.asarray((self.wins | self.harms).any(-1))
            self.stops = np.asarray(state.look)[:, None] == np.arange(len(stopping_rule.counts))
        if Checkpoints.name in finished.records:
            self.path = np.moveaxis(self._checkpoint_tables(), 2, 0)

    @property
    def patients(self) -> PatientTotals:
        """The sums over the patients' own rows, in a trial with continuous covariates."""
        assert self.verdicts.patients is not None
        return self.verdicts.patients

    @property
    def arm_means(self) -> Floats:
        """Each arm's true mean in the population."""
        return np.asarray(self.truth.params.prevalence) @ self.true.mean

    @property
    def true_total(self) -> Floats:
        """The sum of the patients' true mean responses on the arms that they got."""
        if self.layout.continuous:
            return np.asarray(self.patients.true_response)
        return np.asarray((self.assigned * self.true.mean).sum((1, 2)))

    def _counts_by_benefit(self) -> list[Floats]:
        if self.layout.continuous:
            totals = self.patients
            return [np.asarray(each) for each in (totals.affected, totals.on_best, totals.lead)]
        benefit = self.true.mean * self.layout.direction
        matters = np.ptp(benefit, axis=-1, keepdims=True) > 0
        ends = [matters & (benefit == end(benefit, -1, keepdims=True)) for end in (np.max, np.min)]
        # Tied arms are averaged, so that equal shares never give a lead.
        best, worst = (end / end.sum(-1, keepdims=True).clip(1) for end in ends)
        weights = matters, ends[0], best - worst
        return [(self.assigned * self.data.in_rows(each)).sum((1, 2)) for each in weights]

    def _checkpoint_tables(self) -> Floats:
        """At the checkpoints that a trial never reaches, it has its final tables."""
        path = np.asarray(Checkpoints.of(self.finished))
        if self.finished.monitor_state is None and self.finished.duration is None:
            return path
        end = np.stack([self.assigned, self.data.observed, self.data.average], 1)[:, None]
        sizes, size = (each[:, :, :1].sum((3, 4), keepdims=True) for each in (path, end))
        return np.where((sizes > size) | (sizes == 0), end, path)
