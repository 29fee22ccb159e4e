"""The response model: all that depends on the kind of response that a trial measures.

A trial's response may be complete once it arrives, as a blood pressure or a cure is. Or it may be
a time to an event, which is censored until the event happens. The kind decides the scale of an
effect, the edge of the null under a margin, the default test, how data build up, and the words in
a report. Code elsewhere does not ask which kind it has. It asks the model for what it needs.

A model has two levels:

- `ResponseModel`, from `layout.response_model`, has no numbers. It is part of a trial's structure,
  so traced code can use it, and so can the analysis of a real trial, which has no assumed truth.
  It holds a `Family`, which is the distribution of one response.
- `Truth`, from `scenario.truth`, has a scenario's numbers. It draws responses, knows the true
  effects, and makes its own null. See `truth.py`.

The two base classes describe complete responses. The package `survival` has a subclass of each.
So has the package `likelihood`, for any response that is given by its log-likelihood. A family
names its response model.

Example:
    >>> rates = jc.Scenario([[0.6, 0.4]], response="binary").params.layout.response_model
    >>> rates.null_effect(margin=0.1), rates.words.effects
    (-0.1, 'differences of means')
    >>> times = jc.Scenario.survival([[18, 12]]).params.layout.response_model
    >>> round(float(times.null_effect(margin=1.3)), 3), times.words.effects
    (0.262, 'log hazard ratios')
"""

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import numpy as np
from jax import Array

from jaxcara.errors import InputError, with_article
from jaxcara.hints import ArrayT, Floats, Number

if TYPE_CHECKING:
    from jaxcara.model.data import TrialData
    from jaxcara.model.families import Family
    from jaxcara.model.parameters import Parameters


class Words(NamedTuple):
    """How messages and reports speak of a kind of response.

    Attributes:
        response: What one patient gives, as in "the mean response".
        effects: What the effects are.
        margin_scale: What follows a margin, if its scale needs saying.
        no_information: Why a test must leave an arm out, after the arm's name.
        metric_labels: Labels that replace the usual ones, by the metric's name.
    """

    response: str
    effects: str
    margin_scale: str
    no_information: str
    metric_labels: Mapping[str, str]


@dataclasses.dataclass(frozen=True)
class ResponseModel:
    """Complete responses, whose effects are differences of means.

    Attributes:
        family: The distribution of one response.
        direction: 1 if a higher response is better, and -1 if a lower one is.
        default_test: The name of the test of a trial that names none.
        arrival: How responses arrive: "complete" after a delay, or as events in "follow-up".
        reported_measures: The measures that describe a trial's size, beside its patients.
        has_fixed_information: Whether a patient's information is the same whenever the data are
            read. The large-sample formulas for adaptive designs assume that.
        keeps_patient_rows: Whether its analyses read each patient's own response.
        tables_hold_responses: False if the tables hold what `in_tables` makes of each response.
            Effects are then not differences of the tables' means.
    """

    family: "Family"
    direction: int

    default_test: ClassVar[str] = "automatic"
    arrival: ClassVar[str] = "complete"
    reported_measures: ClassVar[tuple[str, ...]] = ()
    has_fixed_information: ClassVar[bool] = True
    keeps_patient_rows: ClassVar[bool] = False
    tables_hold_responses: ClassVar[bool] = True
    words: ClassVar[Words] = Words(
        response="response",
        effects="differences of means",
        margin_scale="",
        no_information="has no response",
        metric_labels={},
    )

    @property
    def effect_direction(self) -> int:
        """The sign of a good effect."""
        return self.direction

    def in_tables(self, response: Array) -> Array:
        """The number that stands for a response in the tables, and for procedures. NaN stays."""
        return response

    def null_effect(self, margin: Number | None) -> Number:
        """Each arm's effect over the reference on the edge of the null. A margin may be traced."""
        return 0.0 if margin is None else -self.direction * margin

    def check_margin(self, margin: float) -> None:
        """Refuse a margin that no effect on this scale can reach."""
        if margin >= self.family.highest:
            raise InputError(f"margin is a difference of rates: below 1, not {margin:g}.")

    def on_effect_scale(self, mean: Array, variance: Array) -> tuple[Array, Array]:
        """Means and variances on the scale where an effect is a difference."""
        return mean, variance

    def variance_at(self, params: "Parameters", mean: ArrayT) -> ArrayT:
        """The variance that other means imply."""
        return self.family.variance(mean)

    def check_analysis(self, title: str, takes_complete: bool, takes_censored: bool) -> None:
        """Refuse a test that cannot read these responses."""
        if not takes_complete:
            raise InputError(
                f"the {title} test is for survival times, "
                f"not {with_article(self.family.name)} response."
            )

    def need_complete_responses(self, message: str) -> None:
        """Raise an `InputError` with this message, unless every response arrives complete."""

    def empty_data(self, data: "TrialData") -> "TrialData":
        """Add to a trial's empty tables any others that this model keeps."""
        return data

    def expected_data(self, data: "TrialData", params: "Parameters") -> "TrialData":
        """Turn the tables expected of complete responses into those that a trial would see."""
        return data

    def for_estimation(
        self, data: "TrialData", smoothing: Number | None
    ) -> tuple["TrialData", Array | None]:
        """The data as an estimator reads them, and any factor for the variances that it finds."""
        return data, None

    def rows_kept(self, patients: int) -> int:
        """The patients whose own rows an analysis needs, beside the cells' tables."""
        return 0

    def cleaned(self, responses: Floats) -> Floats:
        """A real trial's responses, made ready for analysis."""
        return responses

    def count_observed(self, responses: Floats) -> int:
        """What looks are counted in. `family.unit` names it."""
        return int((~np.isnan(responses)).sum())

    def columns(self, responses: Floats) -> dict[str, np.ndarray]:
        """The responses as the columns of a table of patients."""
        return {"response": responses}
