"""The operating characteristics of each finished trial."""

from typing import Any

import numpy as np

from jaxcara.engine.trial import TrialState
from jaxcara.errors import InputError
from jaxcara.model.data import TrialData, cell_means
from jaxcara.model.parameters import Floats
from jaxcara.model.truth import Truth
from jaxcara.simulation import balance
from jaxcara.simulation.listed import Listed, Listing
from jaxcara.simulation.stopping import monitored
from jaxcara.simulation.verdicts import Verdicts

# The worst arm's lead over the best, as a share of the patients, at which a trial counts as skewed.
_SKEW = 0.1
# Results are read by these names, so a procedure's own measure may take none of them, even in a
# trial that lacks the measure. "urn" is left out, since it is a procedure's own.
RESERVED = frozenset(
    {"allocation", "margin_allocation", "patients", "estimate", "efficiency", "unconverged"}
    | {"effect", "bias", "squared_error", "coverage", "statistic", "rejection", "left_out"}
    | {"arm_rejection", "familywise_error", "correct_rejection", "correct_statistic"}
    | {"score_statistic", "score_rejection", "score_left_out"}
    | {"stratum_statistic", "stratum_rejection", "interaction_statistic", "interaction_rejection"}
    | {"mean_response", "failures", "better_arm_share", "skewed_to_worse", "total_cost"}
    | {"imbalance", "covariate_imbalance", "predictability"}
    | {"enrolled", "stop", "efficacy", "futility", "winner", "dropped", "horizon_response"}
    | {"events", "arm_events", "duration", "short_of_events"}
    | {"path_allocation", "path_imbalance", "path_squared_error"}
)


def _efficiency(data: TrialData, sizes: Floats, truth: Truth) -> Floats:
    sd = np.sqrt(truth.params.variance)
    spreads = sizes * data.in_rows(sd)
    # An empty stratum's NaN becomes 0.
    variance = np.fmax(spreads**2 / data.assigned, 0).sum((1, 2))
    return (sizes[..., 0] * data.in_rows(sd.sum(axis=1) ** 2)).sum(-1) / variance


def _patients(data: TrialData, truth: Truth) -> dict[str, Any]:
    layout, assigned = data.layout, np.asarray(data.assigned)
    benefit = truth.average_mean * layout.direction
    matters = np.ptp(benefit, axis=1, keepdims=True) > 0
    best, worst = (
        matters & (benefit == end(benefit, 1, keepdims=True)) for end in (np.max, np.min)
    )
    # Tied arms are averaged, so that equal shares are never skewed.
    lead = best / best.sum(1, keepdims=True).clip(1) - worst / worst.sum(1, keepdims=True).clip(1)
    affected, on_best, ahead = (
        (assigned * data.in_rows(w)).sum((1, 2)) for w in (matters, best, lead)
    )
    response = (data.observed * data.average).sum((1, 2)) / data.observed.sum((1, 2))
    measures = {
        "mean_response": response,
        "better_arm_share": on_best / affected,
        "skewed_to_worse": np.where(affected > 0, -ahead > _SKEW * affected + 1e-9, np.nan),
        "total_cost": (assigned.sum(1) * data.cost).sum(-1),
    }
    if layout.family.is_censored:
        # A trial sees only the start of its patients' times, so take what they can expect.
        sizes = assigned.sum((1, 2))
        measures["mean_response"] = (assigned * truth.average_mean).sum((1, 2)) / sizes
        measures |= {"enrolled": sizes, "events": data.observed.sum((1, 2))}
        measures["arm_events"] = data.observed.sum(1)
    if layout.family.name == "binary":
        ones = (data.observed * data.average).round()
        measures["failures"] = (ones if layout.better == "lower" else data.observed - ones).sum(
            (1, 2)
        )
    return measures


@np.errstate(invalid="ignore", divide="ignore", over="ignore")
def characteristics(trials: TrialState, truth: Truth, verdicts: Verdicts) -> dict[str, Any]:
    """Measure trials that run along the first axis. `Simulation` documents the names."""
    if taken := sorted(RESERVED.intersection(trials.state)):
        raise InputError(
            f"the procedure's measure {taken[0]!r} has the name of one of jaxcara's own. Rename it "
            f"in the procedure's measures, for instance to 'my_{taken[0]}'."
        )
    data = trials.data
    assigned = np.asarray(data.assigned)
    margins, sizes = (
        balance.by_level(assigned, data.layout.levels, data.rows),
        assigned.sum(-1, keepdims=True),
    )
    measures: dict[str, Any] = {
        "allocation": assigned / sizes,
        "patients": assigned,
        "estimate": cell_means(data),
        **verdicts(data),
        "efficiency": _efficiency(data, sizes, truth),
        **_patients(data, truth),
        "imbalance": balance.imbalance(assigned),
        "covariate_imbalance": balance.covariate_imbalance(margins),
        "predictability": trials.guessed / assigned.sum((1, 2)),
        "unconverged": trials.unconverged,
        **trials.state,
    }
    if trials.duration is not None:
        measures |= {"duration": trials.duration, "short_of_events": trials.is_short}
    if balance.has_many_strata(data.layout):
        measures["margin_allocation"] = margins / margins.sum(-1, keepdims=True)
    if (stopping_rule := verdicts.protocol.stopping_rule) is not None:
        planned = verdicts.protocol.expected_counts.patients
        measures = monitored(measures, trials, stopping_rule, truth, verdicts.claims, planned)
    measures = {name: np.asarray(values, float) for name, values in measures.items()}
    if data.rows is not None:
        listing = Listing.of(data.rows, sizes[..., 0] > 0, data.layout.strata)
        for name, rest in ("allocation", np.nan), ("patients", 0), ("estimate", np.nan):
            measures[name] = Listed(measures[name], listing, rest)
    return measures
