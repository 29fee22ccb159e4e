"""The response model of censored times. `model/response.py` explains each method's purpose."""

from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcara.errors import InputError
from jaxcara.hints import ArrayT, Floats, Number
from jaxcara.model.response import ResponseModel, Words
from jaxcara.model.survival.censoring import tie_rounded, unsigned
from jaxcara.tracing.pytrees import is_traced

if TYPE_CHECKING:
    from jaxcara.model.data import TrialData
    from jaxcara.model.parameters import Parameters


class SurvivalModel(ResponseModel):
    """Times that may be censored. Effects are log hazard ratios, and a margin is a hazard ratio."""

    default_test = "log-rank"
    arrival = "follow-up"
    reported_measures = ("events", "duration")
    has_fixed_information = False
    words = Words(
        response="time",
        effects="log hazard ratios",
        margin_scale=" on the hazard ratio",
        no_information="is never at risk beside another at an event",
        metric_labels={
            "score_rejection": "rejection rate, log-rank test",
            "left_out": "events left out of the test",
            "mean_response": "patients' true mean time",
            "horizon_response": "the same, with patients not enrolled",
            "bias": "bias of the log hazard ratio",
        },
    )

    @property
    def effect_direction(self) -> int:
        """A log hazard ratio falls as times grow longer."""
        return -self.direction

    def null_effect(self, margin: Number | None) -> Number:
        return 0.0 if margin is None else (jnp if is_traced(margin) else np).log(margin)

    def check_margin(self, margin: float) -> None:
        super().check_margin(margin)
        if (margin - 1) * self.direction <= 0:
            better, side = "higher", "above 1, such as 1.3"
            if self.direction < 0:
                better, side = "lower", "below 1, such as 0.8"
            raise InputError(
                f"margin is the hazard ratio at which an arm is too much worse. As a "
                f"{better} time is better, it must be {side}, not {margin:g}."
            )

    def on_effect_scale(self, mean: Array, variance: Array) -> tuple[Array, Array]:
        return jnp.log(mean), variance / mean**2

    def variance_at(self, params: "Parameters", mean: ArrayT) -> ArrayT:
        """The probability of an event stays as it is."""
        return params.variance * (mean / params.mean) ** 2

    def check_analysis(self, title: str, takes_complete: bool, takes_censored: bool) -> None:
        if not takes_censored:
            raise InputError(f"the {title} test cannot read censored times. Use log-rank.")

    def need_complete_responses(self, message: str) -> None:
        raise InputError(message)

    def empty_data(self, data: "TrialData") -> "TrialData":
        return data.replace(exposure=data.observed)

    def expected_data(self, data: "TrialData", params: "Parameters") -> "TrialData":
        events = data.assigned * params.mean**2 / params.variance
        return data.with_exposure(events, events * params.mean)

    def for_estimation(
        self, data: "TrialData", smoothing: Number | None
    ) -> tuple["TrialData", Array]:
        """A mean is the time at risk per event, and its variance grows with patients per event."""
        assert data.exposure is not None
        added = 0 if smoothing is None else smoothing
        average, patients_per_event = (
            _per_event(table, data.observed, added) for table in (data.exposure, data.assigned)
        )
        return data.replace(observed=data.observed + added, average=average), patients_per_event

    def rows_kept(self, patients: int) -> int:
        return patients

    def cleaned(self, responses: Floats) -> Floats:
        return tie_rounded(responses)

    def count_observed(self, responses: Floats) -> int:
        return int(unsigned(responses)[1].sum())

    def columns(self, responses: Floats) -> dict[str, np.ndarray]:
        time, is_event = unsigned(responses)
        return {"response": time, "event": is_event.astype(int)}


def _per_event(totals: Array, events: Array, added: Number) -> Array:
    """Each cell's total over its events, shrunk toward its stratum's and so toward the trial's.

    A cell gains `added` events like its stratum's, and a stratum as many like the whole trial's.
    Before the first event, all cells are alike.
    """
    found: Number = 1.0
    for axes, gain in ((0, 1), 0), ((1,), added), ((), added):
        total, count = totals.sum(axes, keepdims=True), events.sum(axes, keepdims=True) + gain
        is_known = (count > 0) & (total > 0) & (events.sum() > 0)
        found = jnp.where(is_known, (total + gain * found) / jnp.where(is_known, count, 1), found)
    return jnp.asarray(found)
