"""Evaluate every metric on finished trials."""

import numpy as np

from jaxcara.engine.result import FinishedTrial
from jaxcara.errors import InputError
from jaxcara.hints import Floats
from jaxcara.monitoring.claims import Claims
from jaxcara.simulation.characteristics import METRICS, OF_THE_PROCEDURE, reserved_names
from jaxcara.simulation.listed import Listed, Listing
from jaxcara.simulation.metric import CELLS
from jaxcara.simulation.own_metrics import OwnMetrics, own_measures
from jaxcara.simulation.trials import Trials
from jaxcara.simulation.verdicts import Analyses
from jaxcara.spec.trial_spec import TrialSpec


class Measurer:
    """The metrics of one `TrialSpec`. Building it compiles the analyses.

    If the engine `lists_strata`, the trials' tables have rows only for the strata that they met.
    """

    def __init__(
        self, spec: TrialSpec, lists_strata: bool = False, metrics: OwnMetrics | None = None
    ) -> None:
        self._metrics = metrics or {}
        self._spec, self._analyses = spec, Analyses(spec, lists_strata)
        self._claims = Claims.of(spec.analysis, spec.truth, spec.monitor)

    @np.errstate(invalid="ignore", divide="ignore", over="ignore")
    def __call__(self, finished: FinishedTrial) -> dict[str, Floats | Listed]:
        """Each measure's values in these trials, which run along the first axis."""
        own, rows = finished.measures, finished.data.rows
        if taken := sorted(reserved_names().intersection(own)):
            raise InputError(
                f"the procedure's measure {taken[0]!r} has the name of one of jaxcara's own. "
                f"Rename it in the procedure's measures, for instance to 'my_{taken[0]}'."
            )
        trials = Trials(finished, self._spec, self._claims, self._analyses(finished.data))
        listing = (
            None
            if rows is None
            else Listing.of(np.asarray(rows), trials.sizes, trials.layout.strata)
        )
        measures: dict[str, Floats | Listed] = {}
        for metric in METRICS:
            if metric is OF_THE_PROCEDURE:
                measures |= {name: np.asarray(values, float) for name, values in own.items()}
            elif metric.applies(trials):
                measures[metric.name] = values = np.asarray(metric.function(trials), float)
                if listing and metric.axes == CELLS:
                    measures[metric.name] = Listed(values, listing, metric.in_empty_stratum)
        for name in sorted(own.keys() & self._metrics.keys()):
            raise InputError(f"the procedure has a measure {name!r}, so rename your metric.")
        return {**measures, **own_measures(self._metrics, trials)} if self._metrics else measures
