"""Biased coins that balance the arms, and never look at a response."""

import abc
import dataclasses
from typing import Annotated, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcara import checks
from jaxcara.errors import InputError
from jaxcara.hints import Number, Rows, Setting, default
from jaxcara.model.basis import checked_basis, cross_products
from jaxcara.model.continuous.features import Features, first_values
from jaxcara.model.data import TrialData
from jaxcara.model.linear import inverse
from jaxcara.model.parameters import Layout, Parameters, margin_row, pooled_over
from jaxcara.model.patient import Patient
from jaxcara.model.ranges import FAVOURED_ARM, NOT_NEGATIVE, POSITIVE
from jaxcara.procedures.adaptive import Adaptive
from jaxcara.procedures.by_covariates import Covariates, Wrapper, checked_by, checked_optional_by
from jaxcara.procedures.margins import scope_covariates
from jaxcara.procedures.procedure import Choice, Procedure, State
from jaxcara.targets.classical import balanced, checked_ratio, fixed, ratio_shares
from jaxcara.targets.robust import contrasts
from jaxcara.targets.target import Target
from jaxcara.tracing.pytrees import static

# Each level of a margin pulls an unequal ratio aside, by up to about a seventh of a patient.
_FEWEST_SPARSE_LEVELS = 10

# For each margin, the positions of its covariates and its weight.
Margins = list[tuple[tuple[int, ...], Number]]


def check_favoured(p: Number, arms: int) -> None:
    # The tolerance lets a third be written as 0.333.
    if p < 1 / arms - 5e-4:
        raise InputError(
            f"p is the probability of the favoured arm: with {arms} arms it must be from "
            f"1/{arms} to 1, not {p:g}."
        )


def favour(p: Number, imbalance: Array, shares: Array, arms: int | Array) -> Array:
    """Mix the favoured arms with a draw in the ratio. At equal ratios, a sole one gets `p`."""
    favoured = jnp.where(
        imbalance <= imbalance.min() + 1e4 * jnp.finfo(shares.dtype).eps ** 0.8, shares, 0
    )
    force = jnp.maximum(p * arms - 1, 0) / (arms - 1)
    return force * favoured / favoured.sum() + (1 - force) * shares


class _Favouring(Adaptive[list[Array]]):
    """Favour the arm with the least imbalance. The state has a table of counts for each margin."""

    is_local = True
    _reads_responses = False
    _has_by = True

    p: Annotated[Number, FAVOURED_ARM]
    ratio: Annotated[Setting[Rows | None], POSITIVE]
    _: dataclasses.KW_ONLY
    overall: Annotated[Setting[Number | None], NOT_NEGATIVE] = default(None)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(p=checks.within("p", self.p, 0, 1), ratio=checked_ratio(self.ratio, max_ndim=1))
        if self.overall is not None:
            self._set(overall=checks.within("overall", self.overall, 0))

    def check(self, params: Parameters) -> None:
        super().check(params)
        check_favoured(self.p, params.layout.arms)

    @property
    def ignores_cells(self) -> bool:
        return self.ignores_responses and not self.burn_in

    @abc.abstractmethod
    def _own_margins(self, layout: Layout) -> Margins:
        """The margins that it balances, beside the whole trial. Their weights sum to one."""

    def _may_add_overall(self, layout: Layout) -> bool:
        most = max(layout.over(covariates).strata for covariates, _ in self._own_margins(layout))
        return self.overall is None and self.ratio is not None and most >= _FEWEST_SPARSE_LEVELS

    def earlier_form(self, layout: Layout) -> tuple[Procedure, str] | None:
        is_changed = self._may_add_overall(layout) and np.ptp(self.ratio) > 0
        return (self.replace(overall=0), "overall = 0") if is_changed else None

    def _margins(self, layout: Layout) -> Margins:
        margins, overall = self._own_margins(layout), self.overall
        if self._may_add_overall(layout):
            overall = jnp.where(jnp.ptp(self.ratio) > 0, 1.0, 0)
        return margins if overall is None else [*margins, ((), overall)]

    def _imbalance(self, excess: Array) -> Array:
        # One more patient on an arm adds twice its excess, and one, to the sum of squares.
        return excess

    def start(self, data: TrialData) -> list[Array]:
        return [
            pooled_over(data.assigned, data.layout, covariates)
            for covariates, _ in self._margins(data.layout)
        ]

    def state_from_counts(self, data: TrialData) -> list[Array]:
        return [data.assigned for _ in self._margins(data.layout)]

    def lean(self, state: list[Array], data: TrialData, stratum: Array) -> Choice[list[Array]]:
        layout, shares = data.layout, data.among_active(ratio_shares(self.ratio, data.layout)[0])
        imbalance = jnp.zeros(layout.arms)
        for counts, (covariates, weight) in zip(state, self._margins(layout), strict=True):
            own = data.of_active(counts[margin_row(layout, covariates, stratum)])
            imbalance += weight * self._imbalance(own - (own.sum() + 1) * shares)
        if data.active is not None:
            imbalance = jnp.where(data.active, imbalance, jnp.inf)
        return Choice(favour(self.p, imbalance, shares, data.remaining), state)

    def record_assignment(
        self, state: list[Array], data: TrialData, stratum: Array, arm: Array
    ) -> list[Array]:
        return [
            data.added(counts, margin_row(data.layout, covariates, stratum), arm, 1)
            for counts, (covariates, _) in zip(state, self._margins(data.layout), strict=True)
        ]

    def aim(self) -> Target:
        return fixed(self.ratio)


class Efron(_Favouring):
    """The arm that is furthest behind gets the probability `p`, and a tie is drawn by lot.

    Source: Efron (1971), as described by Wiens (2005). More arms, ratios and `overall` are as in
    `PocockSimon`. `Adaptive` gives the other arguments.

    Args:
        p: From 1 / arms, complete randomization, to 1.
        ratio: A number for each arm. The default is equal.
        by: Whether to balance the whole "trial" or each "stratum", or a list of the covariates to
            stratify by.

    Example:
        >>> jc.simulate(jc.procedures.Efron(1), jc.Scenario([[1, 0]]), patients=50).allocation_sd
        array([[0., 0.]])
    """

    _description = (
        "Efron's coin: the arm that is behind {by} is favoured with probability {p}, {ratio}."
    )

    p: Number = 2 / 3
    ratio: Setting[Rows | None] = default(None)
    by: str | Covariates = static(default="trial")

    _by_all = "stratum"

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(by=checked_by(self.by))

    def _own_margins(self, layout: Layout) -> Margins:
        return [(scope_covariates(layout, self.by), 1.0)]


class PocockSimon(_Favouring):
    """Minimization: favour the arm that leaves the least imbalance on the patient's margins.

    A margin is the patients who share one of this patient's levels, and its imbalance is measured
    on each arm's count less its target count. With probability (p arms - 1) / (arms - 1) the
    favoured arm is given, and otherwise one is drawn in the ratio; that form, for unequal ratios,
    is ours. Source: Pocock and Simon (1975). `Adaptive` gives the other arguments.

    Args:
        p: The probability of the favoured arm, at equal ratios: from 1 / arms, which is complete
            randomization, to 1, which leaves only ties to chance.
        ratio: A number for each arm. The default is equal.
        weights: A weight for each covariate, in the trial's order. The default is equal.
        by: The categorical covariates to balance. The default is all of them.
        imbalance: "squared", the sum of squares, or "range".
        overall: The weight of the whole trial as one more margin, beside 1 for all the others. It
            keeps an unequal ratio, which sparse margins alone would not. The default is 1 for such
            a ratio if a margin has ten levels or more, and otherwise 0.

    Example:
        >>> scenario = jc.Scenario(0, arms=["a", "b"], covariates={"x": [0, 1], "y": [0, 1]})
        >>> counts = jc.simulate(jc.procedures.PocockSimon(), scenario, patients=200)["patients"]
        >>> round(float((counts.values.sum(axis=1) @ [1, -1]).std()))  # 14 by chance alone
        1
    """

    _description = (
        "Minimization: the arm that best balances the patient's covariates is favoured with "
        "probability {p}, {ratio}."
    )

    p: Number = 0.85
    ratio: Setting[Rows | None] = default(None)
    weights: Annotated[Setting[Rows | None], NOT_NEGATIVE] = default(None)
    imbalance: str = static(default="squared")
    by: Covariates | None = static(default=None, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(by=checked_optional_by(self.by))
        checks.one_of("imbalance", self.imbalance, ("squared", "range"))
        if self.weights is not None:
            self._set(weights=checks.within("weights", self.weights, 0, max_ndim=1))
            if not np.any(self.weights):
                raise InputError("weights must not all be 0.")

    def check(self, params: Parameters) -> None:
        super().check(params)
        if params.layout.continuous and not params.layout.levels:
            raise InputError(
                "minimization balances categories, and it has none here. For continuous "
                "covariates use feature-balance or atkinson, or give them bands."
            )

    def _own_margins(self, layout: Layout) -> Margins:
        count = len(layout.levels)
        if self.weights is not None and np.shape(self.weights) != (count,):
            raise InputError(f"weights needs {count} numbers, one for each covariate.")
        weights = np.ones(count) if self.weights is None else self.weights
        return [((j,), weights[j] / weights.sum()) for j in range(count)] or [((), 1.0)]

    def _imbalance(self, excess: Array) -> Array:
        if self.imbalance == "squared":
            return excess
        return jnp.ptp(excess + np.eye(len(excess)), axis=-1)


class Atkinson(Adaptive):
    """The D_A-optimal coin: each arm in proportion to its information on the contrasts.

    That is v' B^-1 W' (W B^-1 W')^-1 W B^-1 v, for the patient's row v of the model with arm
    effects and `regressors`. An aliased regressor is left out, and a contrast that cannot yet be
    estimated comes first. Source: Atkinson (1982), as given by Wiens (2005), section 3.

    Args:
        regressors: As in `jc.estimators.Regression`. A continuous covariate enters as a slope, or
            as a polynomial if that is named.
        by: The covariates to balance. The default is all of them. `Adaptive` gives the other
            arguments.

    Example:
        >>> result = jc.simulate(jc.procedures.Atkinson(), jc.Scenario([[1, 0]]), patients=500)
        >>> result.allocation_sd.round(2)  # complete randomization's, over sqrt(5)
        array([[0.01, 0.01]])
    """

    _description = (
        "Atkinson's coin: each arm is favoured by how much it would add to the precision of the "
        "comparison, allowing for the covariates."
    )
    _reads_responses = False
    _has_by = True

    regressors: Setting[str | Rows] = default("main-effects")
    by: Covariates | None = static(default=None, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(regressors=checked_basis(self.regressors), by=checked_optional_by(self.by))

    def lean(self, state: State, data: TrialData, stratum: Array) -> Choice[State]:
        rows = self.regressors.rows(data.layout, data.grid)
        products = cross_products(rows, data.assigned.sum(axis=1))
        moments = rows.T @ (data.assigned @ contrasts(data.layout.arms).T)
        return Choice(_by_information(data, products, moments, rows[stratum]), state)

    def aim(self) -> Target:
        return balanced()

    @property
    def _reads_continuous(self) -> bool:
        return True

    def _on_patients(self, continuous: tuple[int, ...]) -> Procedure:
        return _AtkinsonOnPatients(self, Features(self.regressors, continuous))


def _by_information(data: TrialData, products: Array, moments: Array, row: Array) -> Array:
    """Atkinson's probabilities for a patient with this `row` of regressors.

    `products` are the regressors' cross products so far, and `moments` their products with the
    contrasts of the arms.
    """
    coding = contrasts(data.layout.arms)
    # Regress the arms' contrasts on the regressors. The residual is the new information.
    slopes = inverse(products)[0] @ moments
    residual = coding.T - row @ slopes
    gain = residual[:, 0] ** 2
    if data.layout.arms > 2:
        known = cross_products(coding.T, data.assigned.sum(axis=0)) - moments.T @ slopes
        ridge = jnp.finfo(known.dtype).eps ** 0.5 * (1 + data.assigned.sum())
        precision = inverse(known + ridge * np.eye(len(known)))[0]
        gain = ((residual @ precision) * residual).sum(axis=1).clip(0)
    return gain / gain.sum()


class _Sums(NamedTuple):
    """The first patient's covariates, and the sums that `_by_information` takes."""

    origin: Array
    products: Array
    moments: Array


class _AtkinsonOnPatients(Wrapper[_Sums]):
    """Atkinson's coin with continuous covariates, whose sums cannot come from the cells' tables."""

    inner: Adaptive
    features: Features

    def start(self, data: TrialData) -> _Sums:
        layout, count = data.layout, self.features.count(data)
        sums = jnp.zeros((count, count)), jnp.zeros((count, layout.arms - 1))
        return _Sums(jnp.zeros(layout.continuous), *sums)

    def choose_for_patient(self, state: _Sums, data: TrialData, patient: Patient) -> Choice[_Sums]:
        state = state._replace(origin=first_values(state.origin, patient))
        row = self.features.of(data, patient, state.origin)
        choice = Choice(_by_information(data, state.products, state.moments, row), state)
        return self.inner._limited(choice, data, patient.stratum)

    def record_patient_assignment(
        self, state: _Sums, data: TrialData, patient: Patient, arm: Array
    ) -> _Sums:
        row = self.features.of(data, patient, state.origin)[:, None]
        coded = jnp.asarray(contrasts(data.layout.arms)).T[arm]
        return _Sums(state.origin, state.products + row * row.T, state.moments + row * coded)

    def aim(self) -> Target:
        return balanced()
