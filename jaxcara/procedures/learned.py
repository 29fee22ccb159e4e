"""A small smooth rule whose weights `tune` learns."""

import dataclasses
import math
from typing import Annotated, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcara import checks
from jaxcara.errors import InputError
from jaxcara.hints import Numbers, Setting, default
from jaxcara.model.data import TrialData
from jaxcara.model.parameters import Parameters
from jaxcara.model.ranges import FLOOR
from jaxcara.procedures.adaptive import Adaptive
from jaxcara.procedures.by_covariates import Covariates, checked_optional_by
from jaxcara.procedures.procedure import Choice, Procedure
from jaxcara.targets.floors import floor_table
from jaxcara.tracing.pytrees import static

# A row of weights has one for each of the four summaries, then a bias, then an output weight.
_COLUMNS = 6
_UNITS = 8
_MOST_UNITS = 64
# Larger weights would only saturate the rule, and could overflow.
_LARGEST_WEIGHT = 1e6
# Rounding can move a mean by about so many units in its last place.
_ROUNDING = 100
# A cell's variance is shrunk toward that of the whole trial, which counts as so many responses.
_PRIOR_FREEDOM = 2


class Evidence(NamedTuple):
    """Each arm's Z against the other arms: in each stratum, and over the whole trial."""

    in_strata: Array
    overall: Array


# The evidence for the present cohort, or nothing if there are no cohorts.
_Cached = Evidence | tuple[()]


def _squashed(x: Array) -> Array:
    return x * jax.lax.rsqrt(1 + x * x)


def _ratio(top: Array, bottom: Array) -> Array:
    return jnp.where(bottom > 0, top / jnp.where(bottom > 0, bottom, 1), 0)


def _of_others(table: Array) -> Array:
    return table.sum(1, keepdims=True) - table


def _differences(data: TrialData) -> tuple[Array, Array]:
    """Each arm's mean less that of the stratum's other responses, and its variance."""
    count, squares = data.of_active(data.observed), data.of_active(data.squares)
    others, size = _of_others(count), count.sum(1, keepdims=True)
    mean = _ratio((count * data.average).sum(1, keepdims=True), size)
    excess = count * (data.average - mean)
    total, freedom = (
        (squares + excess * (data.average - mean)).sum(1, keepdims=True),
        (size - 1).clip(0),
    )
    # These are the usual tests' variances, so the rule can see how near the trial is to a win.
    if data.layout.family.has_sd:
        prior = _PRIOR_FREEDOM * _ratio(total.sum(), freedom.sum())
        variance = (squares + prior) / ((count - 1).clip(0) + _PRIOR_FREEDOM)
    else:
        variance = _ratio(total, freedom)
    # Equal responses must give no evidence, though their means can differ by rounding.
    variance += (_ROUNDING * jnp.finfo(mean.dtype).eps * mean) ** 2
    of_difference = _ratio(variance, count) + _ratio(_of_others(count * variance), others**2)
    return _ratio(excess * size, count * others), jnp.where(count * others > 0, of_difference, 0)


def _log_hazard_ratios(data: TrialData, exposure: Array) -> tuple[Array, Array]:
    """Peto's estimates, signed so that longer times are higher, and their variances."""
    events, exposure = data.of_active(data.observed), data.of_active(exposure)
    total, shares = events.sum(1, keepdims=True), _ratio(exposure, exposure.sum(1, keepdims=True))
    information = total * shares * (1 - shares)
    return _ratio(total * shares - events, information), _ratio(jnp.ones(()), information)


def evidence_in(data: TrialData) -> Evidence:
    """It is 0 until there is something to compare."""
    exposure, sizes = data.exposure, data.observed.sum(1, keepdims=True)
    lead, variance = _differences(data) if exposure is None else _log_hazard_ratios(data, exposure)
    lead = data.layout.direction * lead
    overall = _ratio((sizes * lead).sum(0), jnp.sqrt((sizes**2 * variance).sum(0)))
    return Evidence(_ratio(lead, jnp.sqrt(variance)), overall)


class Learned(Adaptive[_Cached]):
    """A rule that `jc.tune` learns. It scores every arm by the same small neural network.

    The network reads four summaries of an arm. With s(x) = x / sqrt(1 + x^2) and K arms, they are:

    | summary | it enters as |
    |---|---|
    | Z against the other arms, in the patient's stratum | 4 s(Z / 4) |
    | the same over the whole trial | 4 s(Z / 4) |
    | its n of the stratum's m patients so far | 2 (K n - m) / (m + K) |
    | t, the patients so far over the trial's size | 4 t - 2 |

    Z is d / sqrt(v). In a stratum, d is the arm's mean less that of all the other arms' responses,
    signed so that more is better. If a cell has n responses with a variance of s2, and the other
    arms have M in all, v is s2 / n plus the sum of n s2 / M^2 over those arms. Both are 0 if n or
    M is. The overall Z is the sum of N d over the root of the sum of N^2 v, with N responses in
    each stratum.

    For a normal response s2 is (the cell's sum of squares + 2 S) / (n + 1). S is the variance about
    the strata's means, pooled over them with N - 1 degrees of freedom each. For other responses s2
    is the whole stratum's variance, as in a score test. For survival times d and v are Peto's, from
    the events and the time at risk.

    An arm's score is the sum of v s(w . x + b) over the rows (w, b, v) of `weights`. Each arm gets
    its floor, and the rest is shared in proportion to exp(score). `Adaptive` gives the other
    arguments, but here the floor is 0.05 by default.

    Args:
        weights: Rows of six numbers. A design without them is untrained. Only `tune` takes it.
        by: The covariates to stratify by. The default is all that have levels.
        patients: The size against which progress is measured. The default is the trial's.

    Example:
        >>> follow_the_z = jc.procedures.Learned([[1, 0, 0, 0, 0, 2]], floor=0.1)
        >>> result = jc.simulate(follow_the_z, jc.Scenario([[1, 0]]), patients=200)
        >>> result.allocation_mean.round(1)  # near the most that the floor allows
        array([[0.9, 0.1]])
    """

    _description = (
        "A learned rule that treats the arms alike. It reads each arm's Z in the patient's stratum "
        "and overall, its share of the stratum, and the trial's progress."
    )
    _has_by = True

    weights: Setting[Numbers | None] = default(None)
    by: Covariates | None = static(default=None)
    _: dataclasses.KW_ONLY
    floor: Annotated[Setting[Numbers | None], FLOOR] = default(0.05)
    patients: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(by=checked_optional_by(self.by))
        if self.patients is not None:
            self._set(patients=checks.whole("patients", self.patients, 1, checks.MAX_PATIENTS))
        if self.weights is None:
            return
        weights = checks.within("weights", self.weights, -math.inf, max_ndim=2)
        if np.shape(weights)[1:] != (_COLUMNS,) or np.shape(weights)[0] > _MOST_UNITS:
            raise InputError(
                f"weights must be up to {_MOST_UNITS} rows of {_COLUMNS} numbers, as tune writes "
                "them."
            )
        self._set(
            weights=checks.within("weights", weights, -_LARGEST_WEIGHT, _LARGEST_WEIGHT, max_ndim=2)
        )

    def _ready_to_train(self) -> Procedure:
        """Its output weights start at 0, so it starts as complete randomization."""
        if self.weights is not None:
            return self
        # Any weights that differ between the units will do. These are the same everywhere.
        angles = np.arange(1, _UNITS * (_COLUMNS - 1) + 1).reshape(_UNITS, -1) ** 2
        return self.replace(weights=np.c_[np.round(0.7 * np.sin(angles), 4), np.zeros(_UNITS)])

    def check(self, params: Parameters) -> None:
        if self.weights is None:
            raise InputError(
                "this learned design is untrained, as it has no weights. Train it with "
                "`jaxcara tune STUDY --power POWER --output TRAINED`, and use the study that "
                "this writes. In Python, use the design that jc.tune returns."
            )
        super().check(params)

    def for_size(self, patients: int) -> Procedure:
        sized = super().for_size(patients)
        return sized.replace(patients=patients) if self.patients is None else sized

    def start(self, data: TrialData) -> _Cached:
        return self.record_cohort((), data)

    def record_cohort(self, state: _Cached, data: TrialData) -> _Cached:
        return () if self.cohort is None else evidence_in(data)

    def record_drop(self, state: _Cached, data: TrialData) -> _Cached:
        return self.record_cohort(state, data)

    def state_from_counts(self, data: TrialData) -> _Cached:
        return self.record_cohort((), data)

    def scores(self, z: Array, overall_z: Array, imbalance: Array, progress: Array) -> Array:
        """Each arm's score. The imbalance is (K n - m) / (m + K)."""
        summaries = 4 * _squashed(z / 4), 4 * _squashed(overall_z / 4), 2 * imbalance
        # Short rows are what the engine runs the fastest.
        *slopes, by_progress, bias, output = jnp.asarray(self.weights).T
        lines = sum(x[:, None] * slope for x, slope in zip(summaries, slopes, strict=True))
        return (output * _squashed(lines + (4 * progress - 2) * by_progress + bias)).sum(1)

    def lean(self, state: _Cached, data: TrialData, stratum: Array) -> Choice[_Cached]:
        if self.patients is None:
            raise InputError(
                "a learned design needs the trial's size: give patients in the study, or pass "
                "design.for_size(patients)."
            )
        evidence, arms = state or evidence_in(data), data.remaining
        counts = data.of_active(data.assigned[stratum])
        scores = self.scores(
            evidence.in_strata[stratum],
            evidence.overall,
            (arms * counts - counts.sum()) / (counts.sum() + arms),
            jnp.minimum(data.assigned.sum() / self.patients, 1),
        )
        if data.active is not None:
            scores = jnp.where(data.active, scores, -jnp.inf)
        floor = data.of_active(floor_table(self.floor, data.layout)[stratum])
        return Choice(floor + (1 - floor.sum()) * jax.nn.softmax(scores), state)
