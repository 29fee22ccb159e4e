"""A user's own metrics: JAX functions of one finished trial and the truth."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxcara import checks
from jaxcara.engine.compiled_analysis import blank_data
from jaxcara.errors import InputError
from jaxcara.hints import Floats, Values
from jaxcara.model.data import TABLES, TrialData
from jaxcara.model.parameters import Parameters
from jaxcara.simulation.characteristics import reserved_names
from jaxcara.simulation.trials import Trials
from jaxcara.tracing.batching import in_fixed_batches
from jaxcara.tracing.compiling import jitted
from jaxcara.tracing.pytrees import as_float64, as_pytree
from jaxcara.tracing.settings import own_settings

_MOST_LANES = 256
_NUMBERS_AT_ONCE = 2**18
# The further measures of priors and grids.
_OF_BATCHES = {"power", "type_one_error", "assurance", "benefit", "arm_share"}
# The fields of `TrialData` that differ between trials.
_OF_EACH_TRIAL = (*TABLES, "exposure", "follow_up", "patients")


class Finished(NamedTuple):
    """What a metric is given of one trial.

    Attributes:
        data: Its final counts and moments, as `jc.procedures.TrialData`.
        rejects: Whether it rejects, by its monitor or else by the test at its end.
        wins: Whether each arm is found to be better.
        effect: Each arm's estimated effect over the reference.
    """

    data: TrialData
    rejects: Values
    wins: Values
    effect: Values


OwnMetric = Callable[[Finished, Parameters], Array]
OwnMetrics = Mapping[str, OwnMetric]


def checked_metrics(metrics: object) -> dict[str, OwnMetric]:
    if metrics is None:
        return {}
    if not isinstance(metrics, Mapping) or not all(isinstance(name, str) for name in metrics):
        raise InputError('metrics must give each function a name, as in {"regret": regret}.')
    for name in sorted((reserved_names() | _OF_BATCHES).intersection(metrics)):
        raise InputError(f"jaxcara has a measure {name!r}, so give your metric another name.")
    return {name: checks.function(f"the metric {name!r}", own) for name, own in metrics.items()}


def _measured(
    metrics: OwnMetrics, blank: TrialData, truth: Parameters, trials: tuple[dict[str, Array], ...]
) -> dict[str, Array]:
    def one(
        tables: dict[str, Array], decisions: dict[str, Array], true: dict[str, Array]
    ) -> dict[str, Array]:
        trial, own = Finished(blank.replace(**tables), **decisions), truth.replace(**true)
        return {
            name: checks.returned(f"the metric {name!r}", metric, None, trial, own).astype(float)
            for name, metric in metrics.items()
        }

    return jax.vmap(one)(*trials)


def own_measures(metrics: OwnMetrics, trials: Trials) -> dict[str, Floats]:
    """Each metric's values in a block of trials."""
    params, true = trials.truth.params, {"mean": trials.true.mean, "variance": trials.true.variance}
    if not trials.true.differ_by_trial:
        params, true = params.replace(**true), {}
    tables = {name: getattr(trials.data, name) for name in _OF_EACH_TRIAL}
    effect = trials.verdicts.main.estimate
    decisions = {"rejects": trials.rejects, "wins": trials.wins, "effect": effect}
    inputs = jax.tree.map(np.asarray, (tables, decisions, true))
    numbers = sum(leaf[0].size for leaf in jax.tree.leaves(inputs))
    # The width is fixed, so that no trial's rounding depends on how many others there are.
    lanes = int(np.clip(_NUMBERS_AT_ONCE // numbers, 1, _MOST_LANES))
    with own_settings():
        functions = {name: as_pytree(metric) for name, metric in metrics.items()}
        fixed = as_float64((functions, blank_data(params), params))
        example = jax.tree.map(lambda leaf: np.repeat(leaf[:1], lanes, axis=0), inputs)
        compiled = jitted(_measured, "warm").compile(*fixed, example)
    found = in_fixed_batches(lambda batch: compiled(*fixed, batch), inputs, lanes)
    for name in (name for name in metrics if np.isinf(found[name]).any()):
        raise InputError(f"the metric {name!r} is infinite in some trial. Return NaN if undefined.")
    return {name: found[name] for name in metrics}


def undefined_notes(trials: Mapping[str, Floats], of: int) -> list[str]:
    """`trials` has the number of trials in which each measure is defined, `of` so many."""
    shares = {name: 1 - np.min(defined) / of for name, defined in trials.items()}
    return [
        f"The metric {name!r} is NaN in {100 * share:.3g}% of the trials. Its mean leaves them out."
        for name, share in shares.items()
        if share > 1e-9
    ]
