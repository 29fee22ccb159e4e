"""What adaptive procedures share: a burn-in, a floor, cohorts, and running estimates."""

import abc
import dataclasses
from typing import Annotated, TypeVar

import jax.numpy as jnp
from jax import Array

from jaxcara import checks
from jaxcara.errors import InputError
from jaxcara.hints import Number, Numbers, Setting, Values, default
from jaxcara.model.data import TrialData
from jaxcara.model.estimators import POOLING, CellMeans, Estimator, checked_estimator, estimate
from jaxcara.model.parameters import Layout, Parameters
from jaxcara.model.ranges import FLOOR, NOT_NEGATIVE, Range
from jaxcara.optimize.simplex import raise_to_floor
from jaxcara.procedures.by_covariates import ChoosesCovariates
from jaxcara.procedures.procedure import (
    AdaptiveSettings,
    Choice,
    Procedure,
    State,
    checked_scope,
    in_scope,
)
from jaxcara.targets.floors import checked_floor, explain_floor, floor_table
from jaxcara.tracing.pytrees import static

Kept = TypeVar("Kept")


class Adaptive(ChoosesCovariates[State]):
    """A procedure with the settings that all adaptive ones take. A subclass writes `lean`.

    Args:
        burn_in: Patients per arm who are assigned first, as one permuted block.
        burn_in_by: Whether there is such a block in each "stratum", or one for the "trial".
        floor: The least probability of an arm after the burn-in: one number, one for each arm, or
            a row for each stratum.
        cohort: Responses are taken in only after every `cohort` patients.

    Example:
        >>> class Greedy(jc.procedures.Adaptive):
        ...     def lean(self, state, data, stratum):
        ...         return jc.procedures.Choice(jnp.array([1.0, 0.0]), state)
        >>> result = jc.simulate(Greedy(floor=0.2), jc.Scenario([[1, 0]]), patients=200)
        >>> result.allocation_mean.round(2)
        array([[0.8, 0.2]])
    """

    _: dataclasses.KW_ONLY
    burn_in: Annotated[int, NOT_NEGATIVE] = 0
    burn_in_by: str | None = static(default=None)
    floor: Annotated[Setting[Numbers | None], FLOOR] = default(None)
    cohort: Annotated[int | None, Range(1)] = None

    def __post_init__(self) -> None:
        self._set(
            burn_in=checks.whole("burn_in", self.burn_in, 0, checks.MAX_PATIENTS),
            floor=checked_floor(self.floor),
        )
        if self.burn_in_by is not None:
            checked_scope(self.burn_in_by, "burn_in_by")
        if self.cohort is not None:
            self._set(cohort=checks.whole("cohort", self.cohort, 1, checks.MAX_PATIENTS))

    @abc.abstractmethod
    def lean(self, state: State, data: TrialData, stratum: Array) -> Choice[State]:
        """Give the next patient's probabilities, before the burn-in and the floor are applied."""

    def check(self, params: Parameters) -> None:
        explain_floor(self.floor, params.layout)

    def opening(self, layout: Layout) -> int:
        blocks = layout.strata if self.burn_in_scope == "stratum" else 1
        return self.burn_in * layout.arms * blocks

    def floored(
        self,
        probabilities: Array,
        layout: Layout,
        stratum: Array | None = None,
        active: Values | None = None,
    ) -> Array:
        """Raise each active arm to its floor: in one stratum's row, or in a table of all."""
        if self.floor is None:
            return probabilities
        table = floor_table(self.floor, layout)
        table = table if active is None else table * active
        if jnp.ndim(self.floor) < 2:
            return raise_to_floor(probabilities, table[0])
        return raise_to_floor(probabilities, table if stratum is None else table[stratum])

    def added_balls(self, allocation: Array, params: Parameters) -> Array | None:
        """The balls that an urn expects to gain at these shares, if that depends on the shares."""
        return None

    def owed(self, data: TrialData, stratum: Array) -> Array:
        """The places on each arm that are left in this patient's burn-in block."""
        counts = in_scope(data.assigned, stratum, self.burn_in_scope)
        return data.of_active(jnp.maximum(self.burn_in - counts, 0))

    @property
    def burn_in_scope(self) -> str:
        return self.burn_in_by or "stratum"

    @property
    def _adaptive_settings(self) -> AdaptiveSettings:
        return AdaptiveSettings(self.burn_in, self.burn_in_scope, self.floor, self.cohort)

    @property
    def _further_descriptions(self) -> tuple[str, ...]:
        sentences = []
        if self.burn_in:
            sentences.append(
                "The first {burn_in} on each arm, {burn_in_scope}, are assigned in one permuted "
                "block."
            )
        if self.floor is not None:
            sentences.append("After any such block, no probability is below {floor}.")
        if self.cohort is not None:
            sentences.append(
                "The design is updated with new responses after every {cohort} patients."
            )
        return tuple(sentences)

    def choose(self, state: State, data: TrialData, stratum: Array) -> Choice[State]:
        return self._limited(self.lean(state, data, stratum), data, stratum)

    def _limited(self, choice: Choice[Kept], data: TrialData, stratum: Array) -> Choice[Kept]:
        """Apply the burn-in and the floor to a choice."""
        owed = self.owed(data, stratum)
        is_burning_in = owed.sum() > 0
        probabilities = jnp.where(
            is_burning_in,
            owed / jnp.maximum(owed.sum(), 1),
            self.floored(
                data.among_active(choice.probabilities), data.layout, stratum, data.active
            ),
        )
        return Choice(probabilities, choice.state, choice.converged | is_burning_in)


class Estimating(Adaptive[State]):
    """An adaptive procedure that estimates the scenario's parameters as it goes."""

    _: dataclasses.KW_ONLY
    burn_in: int = 1
    estimator: Estimator = dataclasses.field(default_factory=CellMeans)
    variance: str | None = static(default=None)
    smoothing: Annotated[Number, NOT_NEGATIVE] = 0.5

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(
            estimator=checked_estimator(self.estimator),
            smoothing=checks.within("smoothing", self.smoothing, 0),
        )
        if self.variance is not None:
            checks.one_of("variance", self.variance, POOLING)

    @property
    def burn_in_scope(self) -> str:
        return self.burn_in_by or self.estimator.burn_in_by

    @property
    def _reads_continuous(self) -> bool:
        return self._has_by and self.estimator._takes_continuous

    def _for_layout(self, layout: Layout) -> Procedure:
        listed = self._listed_covariates or ()
        if not self.estimator._takes_continuous:
            for name in set(listed).intersection(layout.continuous_names).difference(layout.names):
                raise InputError(
                    f"by names the continuous covariate {name!r}, so the design needs the "
                    'estimator "regression" or "kernel".'
                )
        return super()._for_layout(layout)

    def estimates(self, data: TrialData, smoothed: bool = True) -> Parameters:
        """Estimate the scenario's parameters from the data so far."""
        pooling = self.variance or self.estimator.pooling
        return estimate(data, self.estimator, pooling, self.smoothing if smoothed else None)

    def _current_estimates(self, state: State, data: TrialData) -> Parameters:
        return self.estimates(data)

    @property
    def _further_descriptions(self) -> tuple[str, ...]:
        return "{estimator}", *super()._further_descriptions
