"""A biased coin that balances the arms' totals of every covariate, continuous or not."""

from typing import Annotated, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcara import checks
from jaxcara.errors import InputError
from jaxcara.hints import Number, Rows, Setting, default
from jaxcara.model.continuous.features import first_values, values_of
from jaxcara.model.data import TrialData
from jaxcara.model.parameters import Layout, Parameters, by_position, margin_row, pooled_over
from jaxcara.model.patient import Patient
from jaxcara.model.ranges import FAVOURED_ARM, POSITIVE
from jaxcara.procedures.adaptive import Adaptive
from jaxcara.procedures.balancing import check_favoured, favour
from jaxcara.procedures.by_covariates import Covariates, checked_optional_by
from jaxcara.procedures.procedure import Choice, Procedure
from jaxcara.targets.classical import checked_ratio, fixed, ratio_shares
from jaxcara.targets.target import Target
from jaxcara.tracing.pytrees import static


class _Totals(NamedTuple):
    """The sums so far. Continuous covariates are measured from `origin`, the first patient's.

    Attributes:
        margins: The patients on each arm in the whole trial, and then by each covariate's level.
        sums: Each continuous covariate's sum on each arm, `[covariates, arms]`.
        squares: Its sum of squares over all arms.
    """

    margins: list[Array]
    origin: Array
    sums: Array
    squares: Array


class FeatureBalance(Adaptive[_Totals]):
    """Favour the arm that is furthest behind in patients like this one.

    A patient's features f are a 1, the indicators of their levels, and their continuous covariates
    as z-scores among the patients so far. An arm's imbalance b is its patients' total of f, less
    its share of all patients' total. The arm with the least f'b gets the probability `p`. So every
    covariate's mean stays within O(1 / n) of being equal across the arms. It is minimization for
    numbers. More arms and ratios are as in `PocockSimon`.

    Args:
        p: The probability of the favoured arm: from 1 / arms, which is complete randomization, to
            1.
        ratio: A number for each arm. The default is equal.
        by: The covariates to balance. The default is all of them. `Adaptive` gives the other
            arguments.

    Example:
        >>> scenario = jc.Scenario([[1, 0]], covariates={"age": "continuous", "bmi": "continuous"})
        >>> result = jc.simulate(jc.procedures.FeatureBalance(), scenario, patients=200)
        >>> bool(result["imbalance_loss"].mean < 0.1)  # It is 3 by chance alone.
        True
    """

    _description = (
        "A feature-balance coin: the arm that best balances the covariates' means is favoured with "
        "probability {p}, {ratio}."
    )
    is_local = True
    _reads_responses = False

    p: Annotated[Number, FAVOURED_ARM] = 0.85
    ratio: Annotated[Setting[Rows | None], POSITIVE] = default(None)
    by: Covariates | None = static(default=None, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(
            p=checks.within("p", self.p, 0, 1),
            ratio=checked_ratio(self.ratio, max_ndim=1),
            by=checked_optional_by(self.by),
        )

    def check(self, params: Parameters) -> None:
        super().check(params)
        check_favoured(self.p, params.layout.arms)

    def _covariate_names(self, layout: Layout) -> list[str]:
        return layout.names_of(*layout.split("by", self.by))

    def _for_layout(self, layout: Layout) -> Procedure:
        categorical, continuous = layout.split("by", self.by)
        return self.replace(by=(*categorical, *(j - layout.continuous for j in continuous)))

    def _covariates(self, layout: Layout) -> tuple[list[tuple[int, ...]], np.ndarray]:
        """The covariates of each margin, and the positions of the continuous ones."""
        by_position("by", self.by or ())
        categorical, continuous = layout.split("by", self.by)
        return [(), *((j,) for j in categorical)], np.array(continuous, int)

    def start(self, data: TrialData) -> _Totals:
        layout = data.layout
        margins, continuous = self._covariates(layout)
        return _Totals(
            [pooled_over(data.assigned, layout, covariates) for covariates in margins],
            jnp.zeros(layout.continuous),
            jnp.zeros((len(continuous), layout.arms)),
            jnp.zeros(len(continuous)),
        )

    def lean(self, state: _Totals, data: TrialData, stratum: Array) -> Choice[_Totals]:
        raise InputError("this design needs the whole patient, so call choose_for_patient.")

    def choose_for_patient(
        self, state: _Totals, data: TrialData, patient: Patient
    ) -> Choice[_Totals]:
        layout, shares = data.layout, data.among_active(ratio_shares(self.ratio, data.layout)[0])
        margins, continuous = self._covariates(layout)

        def excess(totals: Array) -> Array:
            totals = data.of_active(totals)
            return totals - totals.sum(-1, keepdims=True) * shares

        imbalance = jnp.zeros(layout.arms)
        for counts, covariates in zip(state.margins, margins, strict=True):
            imbalance += excess(counts[margin_row(layout, covariates, patient.stratum)])
        if len(continuous):
            state = state._replace(origin=first_values(state.origin, patient))
            values, sizes = (values_of(patient) - state.origin)[continuous], state.margins[0][0]
            mean = (state.sums.sum(1) + values) / (sizes.sum() + 1)
            variance = (state.squares + values**2) / (sizes.sum() + 1) - mean**2
            weights = jnp.where(variance > 0, values - mean, 0) / jnp.where(
                variance > 0, variance, 1
            )
            imbalance += (weights[:, None] * excess(state.sums - mean[:, None] * sizes)).sum(0)
        if data.active is not None:
            imbalance = jnp.where(data.active, imbalance, jnp.inf)
        choice = Choice(favour(self.p, imbalance, shares, data.remaining), state)
        return self._limited(choice, data, patient.stratum)

    def record_patient_assignment(
        self, state: _Totals, data: TrialData, patient: Patient, arm: Array
    ) -> _Totals:
        margins, continuous = self._covariates(data.layout)
        counted = [
            data.added(counts, margin_row(data.layout, covariates, patient.stratum), arm, 1)
            for counts, covariates in zip(state.margins, margins, strict=True)
        ]
        if not len(continuous):
            return state._replace(margins=counted)
        values = (values_of(patient) - state.origin)[continuous]
        sums = state.sums + values[:, None] * jax.nn.one_hot(arm, data.layout.arms)
        return _Totals(counted, state.origin, sums, state.squares + values**2)

    def aim(self) -> Target:
        return fixed(self.ratio)
