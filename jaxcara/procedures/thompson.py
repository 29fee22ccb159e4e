"""Bayesian allocation, by each arm's probability of being the best."""

import dataclasses
import math
from typing import Annotated

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcara import checks
from jaxcara.errors import InputError
from jaxcara.hints import Number, Rows, Setting, default
from jaxcara.model import posterior
from jaxcara.model.arms import as_shares
from jaxcara.model.data import TrialData
from jaxcara.model.parameters import Parameters
from jaxcara.model.ranges import Range
from jaxcara.optimize.simplex import raise_to_floor
from jaxcara.procedures.adaptive import Adaptive
from jaxcara.procedures.by_covariates import Covariates, checked_by
from jaxcara.procedures.procedure import Choice, Procedure, in_scope
from jaxcara.targets.floors import floor_table
from jaxcara.tracing.pytrees import Module, static

# With more strata, computing the shares of all for each cohort costs more than computing those of
# one for each patient.
_MOST_CACHED_STRATA = 16

# The chances for the present cohort, with a row for each stratum, or nothing if none are cached.
_Chances = Array | tuple[()]


class Growing(Module):
    """Thall and Wathen's power: the patients so far, over twice the trial's size."""

    _description = "of Thall and Wathen, which grows from 0 to a half"

    patients: int | None = None


class Thompson(Adaptive[_Chances]):
    """Each arm in proportion to P(best)^tempering, under a conjugate prior.

    The probability comes from quadrature, to 1e-4, so a trial can be replayed. Shares are equal
    until every arm has a proper posterior, and for a normal response two degrees of freedom.
    `Adaptive` gives the other arguments.

    | response | `prior` | posterior | default |
    |---|---|---|---|
    | binary | ones, zeros | beta | 1, 1 |
    | poisson | events, patients | gamma | 0.5, 0 |
    | exponential, survival | events, time | gamma, of the hazard | 0, 0 |
    | normal | mean, SD, patients | t, with each arm's own variance | no patients: flat |

    Args:
        tempering: A power, of which 1 is Thompson's rule and 0 equal shares. Or "thall-wathen":
            n / (2 N), after n patients in a trial of N.
        prior: The numbers above, for all arms or in a row for each.
        by: Whether each "stratum" has its own posteriors, or the "trial" has one set. Or a list
            of the covariates to stratify by.
        reference_share: A fixed probability for the last arm. The others share the rest, by their
            probabilities of being the best of themselves.
        weighting: "information" puts P(best) V / n in place of P(best), where V is the posterior
            variance of the arm's mean, or of its log hazard, and n its responses or events. With a
            tempering of 0.5 that is the rule of Connor, Elm and Broglio (2013).
        suspend: An arm gets no patients while its probability would be below this. It stays in the
            trial, and can come back. It cannot be used with a floor.

    Example:
        >>> import pandas
        >>> trial = jc.Scenario({"new": 0.5, "control": 0.5}, response="binary")
        >>> patients = jc.read_patients(pandas.DataFrame({"arm": ["new"], "response": [1]}), trial)
        >>> jc.next_patient(jc.procedures.Thompson(), patients).probabilities.round(4)
        array([0.6667, 0.3333])
    """

    _description = (
        "Bayesian allocation {by}: each arm is favoured by its probability of being the best, "
        "raised to the power {tempering}."
    )
    is_local = True
    _has_by = True
    _by_all = "stratum"

    tempering: Annotated[Setting[Number | str], Range(0, search=(0, 2))] = default(1.0)
    prior: Setting[Rows | None] = default(None)
    by: str | Covariates = static(default="stratum")
    _: dataclasses.KW_ONLY
    reference_share: Annotated[Setting[Number | None], Range(0, 1, "()", search=(0.05, 0.95))] = (
        default(None)
    )
    weighting: str = static(default="none")
    suspend: Annotated[Setting[Number | None], Range(0, 0.5, "[)", search=(0, 0.2))] = default(None)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(by=checked_by(self.by))
        if isinstance(self.tempering, str):
            checks.one_of("tempering", self.tempering, ["thall-wathen"])
            self._set(tempering=Growing())
        elif not isinstance(self.tempering, Growing):
            self._set(tempering=checks.within("tempering", self.tempering, 0))
        if self.prior is not None:
            self._set(prior=checks.within("prior", self.prior, -math.inf, max_ndim=2))
        if self.reference_share is not None:
            share = checks.within("reference_share", self.reference_share, 0, 1, "()")
            self._set(reference_share=share)
        checks.one_of("weighting", self.weighting, ("none", "information"))
        if self.suspend is not None:
            self._set(suspend=checks.within("suspend", self.suspend, 0, 0.5, "[)"))
            if self.floor is not None:
                raise InputError("a floor would keep any arm from being suspended: give only one.")

    @property
    def burn_in_scope(self) -> str:
        return self.burn_in_by or ("trial" if self.by == "trial" else "stratum")

    @property
    def _further_descriptions(self) -> tuple[str, ...]:
        sentences = []
        if self.weighting == "information":
            sentences.append(
                "That probability is first multiplied by the arm's posterior variance over its "
                "number of responses."
            )
        if self.suspend is not None:
            sentences.append("An arm is suspended while its probability would be below {suspend}.")
        if self.reference_share is not None:
            sentences.append("The reference keeps a share of {reference_share}.")
        return *sentences, *super()._further_descriptions

    def _prior_or(self, default: Rows) -> Rows:
        return default if self.prior is None else self.prior

    def check(self, params: Parameters) -> None:
        super().check(params)
        posterior.check_prior(self.prior, params.layout)
        if self.reference_share is not None and params.layout.arms < 3:
            raise InputError("with two arms, a reference_share would leave nothing to adapt.")
        if self.reference_share is not None and self.floor is not None:
            least = np.broadcast_to(self.floor, params.layout.shape)
            if (least[:, -1].max() > self.reference_share) or (
                least[:, :-1].sum(1).max() > 1 - self.reference_share
            ):
                raise InputError("the floor leaves no room for that reference_share.")

    def for_size(self, patients: int) -> Procedure:
        is_open = isinstance(self.tempering, Growing) and self.tempering.patients is None
        sized = super().for_size(patients)
        return sized.replace(tempering=Growing(patients)) if is_open else sized

    def _power(self, data: TrialData) -> Number:
        if not isinstance(self.tempering, Growing):
            return self.tempering
        if self.tempering.patients is None:
            raise InputError(
                "thall-wathen needs the trial's size: give patients in the study, or pass "
                "design.for_size(patients)."
            )
        enrolled = data.assigned.sum()
        if self.cohort is not None:
            enrolled = self.cohort * jnp.floor((enrolled + 0.5) / self.cohort)
        return enrolled / (2 * self.tempering.patients)

    def _responses(self, data: TrialData, stratum: Array) -> list[Array]:
        """Each arm's count, average and sum of squares, in the stratum or in the whole trial."""
        if self.by == "stratum":
            return [table[stratum] for table in (data.observed, data.average, data.squares)]
        count = data.observed.sum(0)
        average = (data.observed * data.average).sum(0) / count.clip(1)
        return [
            count,
            average,
            (data.squares + data.observed * (data.average - average) ** 2).sum(0),
        ]

    def _rivals(self, data: TrialData) -> Array:
        """The arms that remain, but for a reference with a fixed share."""
        arms = data.layout.arms
        rivals = jnp.ones(arms, bool) if data.active is None else jnp.asarray(data.active)
        return rivals if self.reference_share is None else rivals & (np.arange(arms) < arms - 1)

    def _chances(self, data: TrialData, stratum: Array) -> Array:
        """Each rival's probability of being the best, after any weighting."""
        layout, (count, average, squares) = data.layout, self._responses(data, stratum)
        if layout.family.is_count:
            # The exact total makes equal data tie, whatever their order.
            average = (count * average).round() / count.clip(1)
        exposure = None if data.exposure is None else in_scope(data.exposure, stratum, self.by)
        kind = posterior.kind_of(layout)
        found = posterior.posterior(kind, count, average, squares, self.prior, exposure)
        rivals = self._rivals(data)
        chances = posterior.probability_best(found, layout.direction, rivals)
        if self.weighting == "none":
            return chances
        is_proper = (found.is_proper | ~rivals).all()
        return as_shares(chances * jnp.where(is_proper, found.variance / count.clip(1), 1))

    def _suspended(self, shares: Array, total: Number = 1.0) -> Array:
        """Leave out each arm but the largest whose part of a `total` probability is too small."""
        if self.suspend is None:
            return shares
        return as_shares(
            jnp.where(shares < jnp.minimum(self.suspend / total, shares.max()), 0, shares)
        )

    def _cached_rows(self, data: TrialData) -> int:
        """The rows of chances that the state caches, as they do not change within a cohort.

        They are cached before tempering, so that a derivative in that need not follow the state.
        """
        rows = data.layout.strata if self.by == "stratum" else 1
        return rows if self.cohort is not None and rows <= _MOST_CACHED_STRATA else 0

    def start(self, data: TrialData) -> _Chances:
        rows, arms = self._cached_rows(data), data.layout.arms
        return jnp.full((rows, arms), 1 / arms, float) if rows else ()

    def record_cohort(self, state: _Chances, data: TrialData) -> _Chances:
        rows = jnp.arange(self._cached_rows(data))
        return jax.vmap(lambda row: self._chances(data, row))(rows) if len(rows) else state

    def record_drop(self, state: _Chances, data: TrialData) -> _Chances:
        return self.record_cohort(state, data)

    def state_from_counts(self, data: TrialData) -> _Chances:
        return self.record_cohort((), data)

    def lean(self, state: _Chances, data: TrialData, stratum: Array) -> Choice[_Chances]:
        row = stratum * (self.by == "stratum")
        chances = state[row] if self._cached_rows(data) else self._chances(data, stratum)
        shares = self._rivals(data) * posterior.tempered(chances, self._power(data))
        shares /= shares.sum()
        if self.reference_share is None:
            return Choice(self._suspended(shares), state)
        fixed = self.reference_share * (1 if data.active is None else data.active[-1])
        shares = self._suspended(shares, 1 - fixed)
        # A floor must take from the other arms alone.
        floor = self._adaptive_settings.floor
        least = data.of_active(floor_table(floor, data.layout)[stratum])[:-1] / (1 - fixed)
        shares = shares[:-1] if floor is None else raise_to_floor(shares[:-1], least)
        return Choice(jnp.append((1 - fixed) * shares, fixed), state)
