"""The table of built-in metrics. `metric.py` explains an entry, and `Simulation` each name.

A result's measures are in the order of this table. A metric whose place in that order depends
on the kind of trial has an entry at each place.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from jaxcara.adjusted.many_trials import AdjustedErrors
from jaxcara.engine.recorders import Checkpoints
from jaxcara.hints import Bools, Floats
from jaxcara.model.arms import as_shares
from jaxcara.model.data import cell_means
from jaxcara.procedures.model_coin import PENALIZED_FITS
from jaxcara.simulation import balance, paths
from jaxcara.simulation.metric import CELLS, Metric
from jaxcara.simulation.trials import Trials
from jaxcara.simulation.verdicts import has_own_score_test

# The worst arm's lead over the best, as a share of the patients, at which a trial counts as skewed.
_SKEW = 0.1


def _has_looks(trials: Trials) -> bool:
    return trials.spec.stopping_rule is not None


def _has_follow_up(trials: Trials) -> bool:
    return trials.finished.duration is not None


def _has_checkpoints(trials: Trials) -> bool:
    return Checkpoints.name in trials.finished.records


def _has_continuous(trials: Trials) -> bool:
    return trials.layout.continuous > 0


def _has_strata(trials: Trials) -> bool:
    return trials.layout.strata > 1


def _has_adjusted(trials: Trials) -> bool:
    return trials.verdicts.adjusted is not None


def _adjusted(trials: Trials) -> AdjustedErrors:
    assert trials.verdicts.adjusted is not None
    return trials.verdicts.adjusted


def _tests_several_arms(trials: Trials) -> bool:
    return trials.layout.arms > 2 and not trials.spec.analysis.is_omnibus(trials.layout.arms)


def _test_can_favour_a_wrong_arm(trials: Trials) -> bool:
    """Whether there is a power, and the test at the trial's end can reject without adding to it."""
    analysis, claims = trials.spec.analysis, trials.true.claims
    if _has_looks(trials) or analysis.is_omnibus(trials.layout.arms) or trials.true.differ_by_trial:
        return False
    return bool(claims.favoured.any() and (analysis.sides == 2 or not claims.right_wins[:-1].all()))


def _monitor_has_several_right_ends(trials: Trials) -> bool:
    """With only one, the power is that arm's entry in `winner`."""
    claims = trials.true.claims
    if trials.true.differ_by_trial:
        return False
    return _has_looks(trials) and bool(claims.favoured.any()) and claims.sole_winner is None


def _correct_statistic(trials: Trials) -> Floats:
    """The largest statistic among the comparisons that point to a right conclusion."""
    z, claims = trials.verdicts.z, trials.true.claims
    wins, harms = claims.right_wins[:-1], claims.right_harms[:-1]
    if trials.spec.analysis.sides == 2:
        return np.where(np.where(z > 0, wins, harms & (z < 0)), z**2, 0).max(-1)
    return np.fmax.reduce(z[:, wins], axis=-1)


def _efficiency(trials: Trials) -> Floats:
    data, sizes, sd = trials.data, trials.sizes, np.sqrt(trials.true.variance)
    spreads = sizes * data.in_rows(sd)
    # An empty stratum's NaN becomes 0.
    variance = np.fmax(spreads**2 / data.assigned, 0).sum((1, 2))
    return (sizes[..., 0] * data.in_rows(sd.sum(axis=-1) ** 2)).sum(-1) / variance


def _failures(trials: Trials) -> ArrayLike:
    data = trials.data
    ones = (data.observed * data.average).round()
    return (ones if trials.layout.better == "lower" else data.observed - ones).sum((1, 2))


def _skewed_to_worse(trials: Trials) -> Floats:
    return np.where(trials.affected > 0, -trials.lead > _SKEW * trials.affected + 1e-9, np.nan)


def _futility(trials: Trials) -> Bools:
    is_futile = trials.stops & ~trials.rejects[:, None]
    is_futile[:, -1] = False
    return is_futile


def _later_response(trials: Trials) -> Floats:
    """Those who never enrol get a winner, or else the reference, or else any arm that is left."""
    is_left = ~trials.dropped
    is_reference = np.arange(trials.layout.arms) == trials.layout.arms - 1
    given = np.broadcast_to(is_reference, is_left.shape)
    for preferred in is_left, is_reference & is_left, trials.wins:
        given = np.where(preferred.any(-1, keepdims=True), preferred, given)
    return (given * trials.arm_means).sum(-1) / given.sum(-1)


def _horizon_response(trials: Trials) -> Floats:
    patients = trials.spec.patients
    return (trials.true_total + (patients - trials.enrolled) * _later_response(trials)) / patients


def gain_over_equal(trials: Trials) -> Floats:
    """The patients' true means less their averages over the arms, with any whom a stop spares."""
    if trials.layout.continuous:
        gain = np.asarray(trials.patients.gain)
    else:
        gains = trials.true.mean - trials.true.mean.mean(-1, keepdims=True)
        gain = (trials.assigned * gains).sum((1, 2))
    if not _has_looks(trials):
        return gain
    at_equal = trials.arm_means.mean(-1)
    return gain + (trials.spec.patients - trials.enrolled) * (_later_response(trials) - at_equal)


# Each of these two has a second entry in the table, for another kind of trial.
_CORRECT_REJECTION = Metric(
    "correct_rejection",
    lambda trials: trials.true.claims.is_correct(trials.wins, trials.harms),
    applies=_test_can_favour_a_wrong_arm,
)
_ENROLLED = Metric(
    "enrolled",
    lambda trials: trials.enrolled,
    applies=_has_follow_up,
    label="expected sample size",
    sd_decimals=1,
    table_rank=4,
    prompt_rank=9,
)

# All of a procedure's own measures take this entry's place, whatever their names and shapes. "urn"
# is the only one that a built-in procedure has, and so the only one with a field in the JSON.
OF_THE_PROCEDURE = Metric(
    "urn", lambda trials: trials.finished.measures["urn"], field="urn", json_rank=28
)
PENALIZED = Metric(
    PENALIZED_FITS,
    lambda trials: trials.finished.measures[PENALIZED_FITS],
    applies=lambda trials: PENALIZED_FITS in trials.finished.measures,
    label="patients assigned at a penalized fit",
    field=PENALIZED_FITS,
    detail="sd",
    table_rank=27,
)

METRICS = [
    # The cells.
    Metric(
        "allocation",
        lambda trials: trials.assigned / trials.sizes,
        CELLS,
        field="allocation",
        detail="full",
        prompt_rank=14,
    ),
    Metric(
        "patients",
        lambda trials: trials.assigned,
        CELLS,
        field="patients_mean",
        json_rank=1,
        in_empty_stratum=0,
    ),
    Metric(
        "estimate", lambda trials: cell_means(trials.data), CELLS, field="estimate", detail="full"
    ),
    # The estimates of the effects.
    Metric(
        "effect",
        lambda trials: trials.verdicts.main.estimate,
        ("arm",),
        field="effect",
        detail="full",
    ),
    Metric(
        "bias",
        lambda trials: trials.verdicts.error,
        ("arm",),
        label="bias",
        field="bias",
        json_rank=19,
        table_rank=21,
        prompt_rank=6,
    ),
    Metric(
        "squared_error",
        lambda trials: trials.verdicts.error**2,
        ("arm",),
        label="mean squared error",
        field="mse",
        json_rank=11,
        table_rank=22,
    ),
    Metric(
        "coverage",
        lambda trials: trials.verdicts.covers,
        ("arm",),
        label="interval coverage",
        field="coverage",
        json_rank=20,
        table_rank=23,
        prompt_rank=7,
    ),
    Metric(
        "adjusted_bias",
        lambda trials: _adjusted(trials).error,
        ("arm",),
        _has_adjusted,
        label="bias, adjusted",
        field="adjusted_bias",
        table_rank=23.1,
        prompt_rank=15,
    ),
    Metric(
        "adjusted_squared_error",
        lambda trials: _adjusted(trials).error ** 2,
        ("arm",),
        _has_adjusted,
        label="mean squared error, adjusted",
        field="adjusted_mse",
        table_rank=23.2,
    ),
    Metric(
        "adjusted_too_high",
        lambda trials: np.heaviside(_adjusted(trials).error.round(12), 0.5),
        ("arm",),
        _has_adjusted,
        label="estimates above the truth, adjusted",
        field="adjusted_too_high",
        table_rank=23.3,
    ),
    Metric(
        "adjusted_coverage",
        lambda trials: _adjusted(trials).covers,
        ("arm",),
        _has_adjusted,
        label="interval coverage, adjusted",
        field="adjusted_coverage",
        table_rank=23.4,
        prompt_rank=16,
    ),
    # The tests.
    Metric("statistic", lambda trials: trials.verdicts.main.statistic),
    Metric(
        "rejection",
        lambda trials: trials.rejects,
        label="rejection rate",
        field="rejection_rate",
        json_rank=2,
        table_rank=1,
        prompt_rank=1,
    ),
    Metric(
        "left_out",
        lambda trials: trials.verdicts.main.left_out,
        label="responses left out of the test",
        is_informative=lambda result: bool(result["left_out"].mean),
        field="left_out",
        json_rank=16,
        table_rank=13,
    ),
    Metric("score_statistic", lambda trials: trials.verdicts.score.statistic),
    Metric(
        "score_rejection",
        lambda trials: trials.verdicts.score.rejects,
        label="rejection rate, score test",
        is_informative=lambda result: has_own_score_test(result) and "score" not in result.withheld,
        field="score_rejection_rate",
        json_rank=12,
        table_rank=11,
    ),
    Metric(
        "score_left_out",
        lambda trials: trials.verdicts.score.left_out,
        label="responses left out of the score test",
        is_informative=lambda result: (
            result["score_left_out"].mean not in (0, result["left_out"].mean)
            and not result.monitoring
        ),
        field="score_left_out",
        json_rank=17,
        table_rank=14,
    ),
    Metric(
        "arm_rejection",
        lambda trials: (trials.wins | trials.harms)[:, :-1],
        ("arm",),
        _tests_several_arms,
        label="rejection rate",
        field="arm_rejection_rate",
        json_rank=3,
        table_rank=2,
        prompt_rank=2,
    ),
    Metric(
        "familywise_error",
        lambda trials: trials.true.claims.has_error(trials.wins, trials.harms),
        applies=_tests_several_arms,
        label="family-wise error",
        is_informative=lambda result: result.type_one_error is not None,
        field="familywise_error",
        json_rank=15,
        table_rank=3,
    ),
    _CORRECT_REJECTION,
    Metric("correct_statistic", _correct_statistic, applies=_test_can_favour_a_wrong_arm),
    Metric("stratum_statistic", lambda trials: trials.verdicts.stratum.statistic, ("stratum",)),
    Metric(
        "stratum_rejection",
        lambda trials: trials.verdicts.stratum.rejects,
        ("stratum",),
        field="stratum_rejection_rate",
        json_rank=14,
    ),
    Metric(
        "interaction_statistic",
        lambda trials: trials.verdicts.interaction.statistic,
        applies=_has_strata,
    ),
    Metric(
        "interaction_rejection",
        lambda trials: trials.verdicts.interaction.rejects,
        applies=_has_strata,
        label="rejection rate, interaction",
        field="interaction_rejection_rate",
        json_rank=13,
        table_rank=12,
    ),
    Metric(
        "efficiency",
        _efficiency,
        label="efficiency, relative to Neyman's",
        # It is 0 as soon as one stratum lacks an arm.
        is_informative=lambda result: not balance.has_many_strata(result.scenario.params.layout),
        field="efficiency",
        json_rank=21,
        table_rank=24,
    ),
    # The patients.
    Metric(
        "mean_response",
        lambda trials: trials.truth.mean_response(trials.data, lambda: trials.true_total),
        label="mean response",
        field="mean_response",
        json_rank=4,
        table_rank=15,
        prompt_rank=3,
    ),
    Metric(
        "better_arm_share",
        lambda trials: trials.on_best / trials.affected,
        label="share on the better arm",
        field="better_arm_share",
        json_rank=23,
        table_rank=18,
        prompt_rank=5,
    ),
    Metric(
        "skewed_to_worse",
        _skewed_to_worse,
        label="chance of imbalance to the worse arm",
        field="skewed_to_worse",
        json_rank=24,
        table_rank=19,
    ),
    Metric(
        "total_cost",
        lambda trials: (trials.assigned.sum(1) * trials.data.cost).sum(-1),
        label="total cost",
        is_informative=lambda result: bool((result.scenario.params.cost != 1).any()),
        field="total_cost",
        json_rank=18,
        table_rank=20,
    ),
    _ENROLLED,
    Metric(
        "events",
        lambda trials: trials.data.observed.sum((1, 2)),
        applies=_has_follow_up,
        label="events",
        sd_decimals=1,
        field="events",
        detail="sd",
        table_rank=5,
        prompt_rank=10,
    ),
    Metric(
        "arm_events",
        lambda trials: trials.data.observed.sum(1),
        ("arm",),
        _has_follow_up,
        label="events",
        field="arm_events",
        detail="sd",
        table_rank=6,
    ),
    Metric(
        "failures",
        _failures,
        applies=lambda trials: trials.layout.family.has_two_outcomes,
        label="failures",
        field="failures",
        json_rank=22,
        table_rank=17,
        prompt_rank=4,
    ),
    # The randomization.
    Metric(
        "imbalance",
        lambda trials: balance.imbalance(trials.assigned),
        field="imbalance",
        json_rank=26,
    ),
    Metric(
        "covariate_imbalance",
        lambda trials: balance.covariate_imbalance(trials.margins),
        label="covariate imbalance",
        is_informative=lambda result: bool(result.scenario.params.layout.levels),
        field="covariate_imbalance",
        json_rank=25,
        table_rank=25,
    ),
    Metric(
        "predictability",
        lambda trials: trials.finished.guessed / trials.enrolled,
        label="predictability",
        field="predictability",
        json_rank=27,
        table_rank=26,
        prompt_rank=8,
        depends_on_order=True,
    ),
    Metric("unconverged", lambda trials: trials.finished.unconverged, depends_on_order=True),
    OF_THE_PROCEDURE,
    PENALIZED,
    # Trials with a follow-up.
    Metric(
        "duration",
        lambda trials: trials.finished.duration,
        applies=_has_follow_up,
        label="duration",
        sd_decimals=2,
        field="duration",
        detail="sd",
        table_rank=7,
        prompt_rank=11,
    ),
    Metric(
        "short_of_events",
        lambda trials: trials.finished.is_short,
        applies=_has_follow_up,
        label="chance to fall short of the events",
        is_informative=lambda result: bool(result["short_of_events"].mean.any()),
        table_rank=8,
    ),
    # Trials with continuous covariates, or with a regression that can fall back.
    Metric("gain_over_equal", gain_over_equal, applies=_has_continuous),
    Metric(
        "quintile_allocation",
        lambda trials: as_shares(np.asarray(trials.patients.by_quantile)),
        ("covariate", "quintile", "arm"),
        _has_continuous,
        field="quintile_allocation",
        detail="sd",
    ),
    Metric(
        "continuous_imbalance",
        lambda trials: trials.patients.differences,
        ("covariate",),
        _has_continuous,
        label="standardized difference",
        field="continuous_imbalance",
        detail="sd",
        table_rank=25.1,
    ),
    Metric(
        "imbalance_loss",
        lambda trials: trials.patients.loss,
        applies=_has_continuous,
        label="loss from imbalance, in patients",
        field="imbalance_loss",
        detail="sd",
        table_rank=25.2,
    ),
    Metric(
        "analysis_fallback",
        lambda trials: np.stack(trials.verdicts.fallbacks, axis=-1),
        ("fallback",),
        lambda trials: bool(trials.verdicts.fallbacks),
    ),
    # Trials with many strata.
    Metric(
        "margin_allocation",
        lambda trials: as_shares(trials.margins),
        ("margin", "arm"),
        lambda trials: balance.has_many_strata(trials.layout),
        field="margin_allocation",
        detail="full",
        prompt_rank=14,
    ),
    # Trials with looks.
    replace(_ENROLLED, applies=_has_looks),
    Metric(
        "stop",
        lambda trials: trials.stops,
        ("look",),
        _has_looks,
        field="stop_rate",
        json_rank=5,
        prompt_rank=12,
    ),
    Metric(
        "efficacy",
        lambda trials: trials.stops & trials.rejects[:, None],
        ("look",),
        _has_looks,
        field="efficacy_rate",
        json_rank=6,
    ),
    Metric("futility", _futility, ("look",), _has_looks, field="futility_rate", json_rank=7),
    Metric(
        "winner",
        lambda trials: trials.wins,
        ("arm",),
        _has_looks,
        label="chance to win",
        field="winner_rate",
        json_rank=8,
        table_rank=9,
        prompt_rank=13,
    ),
    Metric(
        "dropped",
        lambda trials: trials.dropped,
        ("arm",),
        _has_looks,
        label="chance to be dropped",
        field="dropped_rate",
        json_rank=9,
        table_rank=10,
    ),
    Metric(
        "horizon_response",
        _horizon_response,
        applies=_has_looks,
        label="mean response, with patients not enrolled",
        field="horizon_response",
        json_rank=10,
        table_rank=16,
    ),
    replace(_CORRECT_REJECTION, applies=_monitor_has_several_right_ends),
    # Trials with checkpoints.
    Metric(
        "path_allocation",
        lambda trials: as_shares(trials.path[0]),
        ("checkpoint", *CELLS),
        _has_checkpoints,
    ),
    Metric(
        "path_imbalance",
        lambda trials: balance.imbalance(trials.path[0]),
        ("checkpoint",),
        _has_checkpoints,
    ),
    Metric(
        "path_squared_error",
        paths.squared_error,
        ("checkpoint", "arm"),
        lambda trials: _has_checkpoints(trials) and not _has_follow_up(trials),
    ),
]


def metrics_by_name() -> dict[str, Metric]:
    return {metric.name: metric for metric in METRICS}


def reserved_names() -> set[str]:
    """Results are read by these names, so a procedure's own measure may not take one of them."""
    return metrics_by_name().keys() - {OF_THE_PROCEDURE.name, PENALIZED.name}


def order_dependent_names() -> set[str]:
    return {metric.name for metric in METRICS if metric.depends_on_order}
