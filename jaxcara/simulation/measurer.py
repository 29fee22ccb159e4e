"""Evaluate every metric on finished trials."""

import copy
from collections.abc import Collection, Sequence

import numpy as np

from jaxcara.adjusted.many_trials import AdjustedErrors, Adjuster, adjuster_for
from jaxcara.engine.result import FinishedTrial
from jaxcara.errors import InputError
from jaxcara.hints import Floats, Ints
from jaxcara.model.truth import Truth
from jaxcara.simulation.characteristics import METRICS, OF_THE_PROCEDURE, reserved_names
from jaxcara.simulation.listed import Listed, Listing
from jaxcara.simulation.metric import CELLS
from jaxcara.simulation.own_metrics import OwnMetrics, own_measures
from jaxcara.simulation.trials import Trials
from jaxcara.simulation.true_values import TrueValues
from jaxcara.simulation.verdicts import Analyses
from jaxcara.spec.trial_spec import TrialSpec


class Measurer:
    """The metrics of one `TrialSpec`. Building it compiles the analyses.

    If the engine `lists_strata`, the trials' tables have rows only for the strata that they met.
    The trials of a batch have various `truths`, in place of the spec's.
    """

    def __init__(
        self,
        spec: TrialSpec,
        lists_strata: bool = False,
        metrics: OwnMetrics | None = None,
        truths: Sequence[Truth] = (),
    ) -> None:
        self._metrics = metrics or {}
        self._adjusts: bool = False
        self._adjuster: Adjuster | None = None
        self._spec, self._analyses = spec, Analyses(spec, lists_strata, truths)
        self._true = TrueValues.stacked(spec, truths) if truths else TrueValues.of(spec, spec.truth)

    def judging_as(self, spec: TrialSpec) -> "Measurer":
        """For a spec that differs only in its critical value, or in its monitor's bounds."""
        changed = copy.copy(self)
        changed._spec = spec
        return changed

    def with_adjusted_estimates(self, seed: int) -> "Measurer":
        """Also measure the estimates that allow for the design. This tabulates what they need."""
        changed = copy.copy(self)
        changed._adjusts, changed._adjuster = True, adjuster_for(self._spec, seed)
        return changed

    def __call__(self, finished: FinishedTrial) -> dict[str, Floats | Listed]:
        """Each measure's values in these trials, which run along the first axis."""
        return self.measures(self.trials(finished))

    @np.errstate(invalid="ignore", divide="ignore", over="ignore")
    def trials(self, finished: FinishedTrial, which: Ints | None = None) -> Trials:
        """Analyse the trials. In a batch, `which` has the index of each one's truth."""
        true = self._true if which is None else self._true.taken(which)
        verdicts = self._analyses(self._spec, finished.data, which)
        if self._adjusts:
            own = AdjustedErrors(verdicts.error, np.asarray(verdicts.covers))
            error, covers = own if self._adjuster is None else self._adjuster(finished)
            # Where the true effect is not one number, neither kind of interval has a coverage.
            verdicts = verdicts._replace(adjusted=AdjustedErrors(error, covers + 0 * own.covers))
        return Trials(finished, self._spec, true, verdicts)

    @np.errstate(invalid="ignore", divide="ignore", over="ignore")
    def measures(
        self, trials: Trials, names: Collection[str] | None = None
    ) -> dict[str, Floats | Listed]:
        """With `names`, others may be left out."""
        own, rows = trials.finished.measures, trials.data.rows
        if taken := sorted(reserved_names().intersection(own)):
            raise InputError(
                f"the procedure's measure {taken[0]!r} has the name of one of jaxcara's own. "
                f"Rename it in the procedure's measures, for instance to 'my_{taken[0]}'."
            )
        listing = (
            None
            if rows is None
            else Listing.of(np.asarray(rows), trials.sizes, trials.layout.strata)
        )
        measures: dict[str, Floats | Listed] = {}
        for metric in METRICS:
            if metric is OF_THE_PROCEDURE:
                measures |= {name: np.asarray(values, float) for name, values in own.items()}
            elif (names is None or metric.name in names) and metric.applies(trials):
                measures[metric.name] = values = np.asarray(metric.function(trials), float)
                if listing and metric.axes == CELLS:
                    measures[metric.name] = Listed(values, listing, metric.in_empty_stratum)
        for name in sorted(own.keys() & self._metrics.keys()):
            raise InputError(f"the procedure has a measure {name!r}, so rename your metric.")
        wanted = {
            name: own for name, own in self._metrics.items() if names is None or name in names
        }
        return {**measures, **own_measures(wanted, trials)} if wanted else measures
