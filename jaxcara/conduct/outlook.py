"""A real trial's chance of success, as seen from its present look."""

import numpy as np

from jaxcara.conduct.interim import Held
from jaxcara.conduct.real_spec import RealTrialSpec
from jaxcara.hints import Floats
from jaxcara.model.data import TrialData
from jaxcara.monitoring.outlook import Outlook
from jaxcara.monitoring.stopping_rule import StoppingRule
from jaxcara.tracing.compiling import run_once


def _assumed_effects(spec: RealTrialSpec) -> list[Floats]:
    """The effects on the edge of the null, and then those of each plan that has others."""
    test = spec.analysis
    found = [np.full(spec.layout.arms - 1, test.null_difference(spec.layout), float)]
    for plan in spec.plans:
        effects = np.asarray(plan.params.prevalence) @ test._true_effects(plan)
        if np.isfinite(effects).all() and not any(np.allclose(effects, each) for each in found):
            found.append(effects)
    return found


def outlook_of(spec: RealTrialSpec, held: Held, data: TrialData) -> Outlook:
    """There is none at a look that later responses have passed, and no forecast after success."""
    state, look = held.log.trial.decisions, held.looks[-1]
    if look.responses < spec.known:
        return Outlook()
    # An arm that this look drops for futility still has its forecast shown.
    active = held.entered_last_look
    seen = run_once(StoppingRule.look_at, held.stopping_rule, data, active, np.asarray(state.look))
    monitor = held.stopping_rule.monitor
    if not seen.is_last:
        monitor = held.with_present_look()
    found = monitor._outlook(seen, spec.expected_counts, spec.alpha, _assumed_effects(spec))
    has_succeeded = look.stops and state.rejects
    return Outlook(probability_worst=found.probability_worst) if has_succeeded else found
