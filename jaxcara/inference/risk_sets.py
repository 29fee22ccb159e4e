"""Who is at risk at each event, and what the log-rank test and Cox's model make of that."""

from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcara.inference.cells import divided
from jaxcara.model.linear import inverse
from jaxcara.model.parameters import Layout, margin_row
from jaxcara.model.survival.censoring import FollowUp
from jaxcara.tracing import compiling

_MAX_STEPS = 30
# A time that is cut off at a look is a difference of dates, and so is off by their rounding. Times
# within this relative distance are tied.
_ROUNDING = 2.0**-36


# The estimate, its last step, its covariance, and the number of steps.
_NewtonState: TypeAlias = tuple[Array, Array, Array, Array]
# For each arm, the patients at risk and the tied events.
_Counts: TypeAlias = tuple[list[Array], list[Array]]


class RiskSets(NamedTuple):
    """A column for each patient, in order of stratum and time. Tables are `[arms, patients]`.

    `own` is 1 for the patient's own event, and `tied` counts all events at that time. Efron's
    `remaining` are those `at_risk`, less the part of the tied events that is taken to come first.
    """

    stratum: Array
    own: Array
    at_risk: Array
    tied: Array
    remaining: Array

    def pair(self, arm: int) -> "RiskSets":
        """Keep one arm and the reference, in the tables that the log-rank test reads."""
        return RiskSets(self.stratum, *(jnp.stack([table[arm], table[-1]]) for table in self[1:]))

    def among(self, is_kept: Array) -> "RiskSets":
        """Keep these arms, in the tables that Cox's model reads."""
        kept = is_kept[:, None]
        return self._replace(own=self.own * kept, remaining=self.remaining * kept)


def first_of_ties(stratum: Array, time: Array) -> Array:
    is_later = time[1:] > time[:-1] * (1 + _ROUNDING)
    return jnp.append(True, (stratum[1:] != stratum[:-1]) | is_later)


def _ordered(stratum: Array, time: Array, label: Array, strata: int, arms: int) -> list[Array]:
    """Return the strata, the labels, and whether each time is the first of its value there."""
    if time.dtype != np.float64:
        stratum, time, label = lax.sort((stratum, time, label), num_keys=2)
        return [stratum, label, first_of_ties(stratum, time)]
    # Packing all three into one key sorts seven times as fast. Times keep at least 33 bits, so
    # those within one part in 10^10 are tied.
    low, high = (2 * arms + 1).bit_length(), (strata - 1).bit_length()
    bits = lax.bitcast_convert_type(abs(time), jnp.int64)
    bits = (bits + (1 << low + high - 1)) >> low + high << low
    key = lax.sort(stratum.astype(jnp.int64) << 63 - high | bits | label, is_stable=False)
    stratum, label = (part.astype(jnp.int32) for part in (key >> 63 - high, key & (1 << low) - 1))
    bits = (key & (1 << 63 - high) - 1) >> low << low + high
    return [stratum, label, first_of_ties(stratum, lax.bitcast_convert_type(bits, jnp.float64))]


def crossed(patients: FollowUp, layout: Layout, covariates: tuple[int, ...]) -> Array:
    """Each patient's stratum in the cross of these covariates."""
    return margin_row(layout, covariates, jnp.asarray(patients.stratum, jnp.int32))


def risk_sets(patients: FollowUp, layout: Layout, covariates: tuple[int, ...]) -> RiskSets:
    """Build the risk sets within the cross of these covariates.

    A patient who is censored at the time of an event counts as at risk for it.
    """
    stratum, strata = crossed(patients, layout, covariates), layout.over(covariates).strata
    label = 2 * (jnp.asarray(patients.arm, jnp.int32) + 1) + jnp.asarray(patients.event, jnp.int32)
    time = jnp.asarray(patients.time, float)
    stratum, label, begins = _ordered(stratum, time, label, strata, layout.arms)
    ends = jnp.append(begins[1:], True), jnp.append(stratum[1:] != stratum[:-1], True)
    counting = _counted_in_turn if compiling.on_cpu() else _counted_at_once
    totals, tied_from_here = counting(label, begins, ends, layout.arms)
    whole, tied = totals[: layout.arms], totals[layout.arms :]
    own = (label == 2 * np.arange(1, layout.arms + 1, dtype=np.int32)[:, None] + 1).astype(float)
    gone = 1 - divided(tied_from_here, tied.sum(0))
    return RiskSets(stratum, own, whole, tied, whole - gone * tied)


def _counted_in_turn(
    label: Array, begins: Array, ends: tuple[Array, Array], arms: int
) -> tuple[Array, Array]:
    """Each arm's patients at risk and then its tied events, and the tied events from each on.

    `begins` marks the first patient of each time, and `ends` the last of each time and stratum.
    """
    none = [jnp.zeros((), jnp.int32)] * arms

    def count(later: _Counts, row: tuple[Array, ...]) -> tuple[_Counts, _Counts]:
        label, ends_time, ends_stratum = row
        now = (
            [jnp.where(ends_stratum, 0, n) + (label >> 1 == k) for k, n in enumerate(later[0], 1)],
            [jnp.where(ends_time, 0, n) + (label == 2 * k + 1) for k, n in enumerate(later[1], 1)],
        )
        return now, now

    def share(
        before: list[Array], row: tuple[Array, list[Array]]
    ) -> tuple[list[Array], list[Array]]:
        now = [jnp.where(row[0], new, old) for new, old in zip(row[1], before, strict=True)]
        return now, now

    counts = lax.scan(count, (none, none), (label, *ends), reverse=True)[1]
    # The first of equal times has counted them all.
    totals = jnp.array(lax.scan(share, none + none, (begins, counts[0] + counts[1]))[1], float)
    return totals, jnp.array(counts[1], float).sum(0)


def _counted_at_once(
    label: Array, begins: Array, ends: tuple[Array, Array], arms: int
) -> tuple[Array, Array]:
    """The same by cumulative sums. On an accelerator, each step of a scan is a call of its own."""
    places, codes = jnp.arange(len(label), dtype=jnp.int32), np.arange(1, arms + 1)[:, None]

    def to_the_end(is_counted: Array, is_last: Array) -> Array:
        so_far = jnp.cumsum(is_counted, axis=1, dtype=jnp.int32)
        last = lax.cummin(jnp.where(is_last, places, len(label)), reverse=True)
        return so_far[:, last] - so_far + is_counted

    at_risk, tied = (
        to_the_end(label >> 1 == codes, ends[1]),
        to_the_end(label == 2 * codes + 1, ends[0]),
    )
    first = lax.cummax(jnp.where(begins, places, 0))
    return jnp.concatenate([at_risk, tied])[:, first].astype(float), tied.sum(0).astype(float)


def _terms(own: Array, weights: Array, factor: Array | float) -> tuple[Array, Array]:
    """Each event's observed less expected, and its multinomial covariance, for all but the last."""
    is_event, shares = own.sum(0), divided(weights, weights.sum(0))[:-1]
    covariance = shares[:, None] * (np.eye(len(shares))[..., None] - shares)
    return own[:-1] - is_event * shares, is_event * factor * covariance


def log_rank_terms(sets: RiskSets) -> tuple[Array, Array]:
    """The variance is the hypergeometric one, which has the factor (n - d) / (n - 1) for ties."""
    count = sets.at_risk.sum(0)
    return _terms(sets.own, sets.at_risk, divided(count - sets.tied.sum(0), count - 1))


def cox_terms(sets: RiskSets, log_ratios: Array) -> tuple[Array, Array]:
    """Each event's part of the score and of the information, with Efron's rule for ties."""
    return _terms(sets.own, sets.remaining * jnp.exp(jnp.append(log_ratios, 0))[:, None], 1.0)


def linked_arms(sets: RiskSets) -> Array:
    """Mark the arms whose hazard ratio has a finite estimate.

    One arm leads to another if it has an event while the other is at risk. The ratio is finite if
    such steps lead from the arm to the reference and back.
    """
    leads = (sets.own[:, None] * sets.at_risk).sum(-1) > 0
    for _ in range((len(leads) - 2).bit_length()):
        leads |= (leads[:, :, None] & leads).any(1)
    return leads[:, -1] & leads[-1]


def cox(sets: RiskSets) -> tuple[Array, Array]:
    """The log hazard ratios and their covariance. One that has no finite estimate is NaN."""
    count, tolerance = len(sets.own) - 1, jnp.finfo(sets.own.dtype).eps ** 0.5
    # In the limit that the likelihood tends to, the other arms drop out of the comparisons.
    is_linked = linked_arms(sets)
    sets = sets.among(is_linked)

    def advance(state: _NewtonState) -> _NewtonState:
        score, information = (terms.sum(-1) for terms in cox_terms(sets, state[0]))
        covariance = inverse(information)[0]
        step = covariance @ score
        # A step that is shortened in this way cannot lower the partial likelihood.
        reach = jnp.ptp(jnp.append(step, 0)) + 1e-30
        return state[0] + step * jnp.log1p(reach) / reach, step, covariance, state[-1] + 1

    zeros = jnp.zeros(count, float)
    estimate, step, covariance, _ = lax.while_loop(
        lambda state: (abs(state[1]).max() > tolerance) & (state[-1] < _MAX_STEPS),
        advance,
        (zeros, zeros + 1, jnp.zeros((count, count), float), jnp.zeros((), jnp.int32)),
    )
    is_known = is_linked[:-1] & (abs(step).max() <= tolerance)
    return jnp.where(is_known, estimate, jnp.nan), covariance * is_known * is_known[:, None]
