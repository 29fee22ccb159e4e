"""Warnings about a real trial's adjusted estimates."""

from collections.abc import Iterator, Sequence

import numpy as np

from jaxcara.adjusted import methods
from jaxcara.adjusted.methods import AdjustedEffect
from jaxcara.conduct.interim import Held
from jaxcara.conduct.real_spec import RealTrialSpec
from jaxcara.hints import Values
from jaxcara.model.data import TrialData

# With fewer responses on an arm, or fewer of the rarer outcome, the fitted truth is uncertain.
_FEW_RESPONSES, _FEW_EVENTS = 10, 5


def _reasons(spec: RealTrialSpec, held: Held | None, found: AdjustedEffect) -> Iterator[str]:
    if held is None:
        yield "the test takes no account of how the design follows the responses"
    else:
        monitor = held.stopping_rule.monitor
        if not monitor._holds_stated_level:
            yield "the monitor decides by bounds of its own, and not at the interval's level"
        elif "alpha" in monitor.settings():
            yield "the monitor spends another alpha than the interval's"
        if found.method == methods.SIMULATION:
            yield "the interval ranks trials by their final statistic, and not by when they stop"
            if later := spec.known - held.looks[-1].responses:
                yield f"it uses {later:,} {spec.layout.family.unit} that came after the decision"
        elif not held.log.trial.decisions.rejects:
            yield "the ordering does not count on futility bounds that do not bind"
    if spec.analysis.critical_value is not None:
        yield "the test has a critical value of its own"
    if spec.layout.arms > 2:
        yield "the interval makes no allowance for the number of arms"


def adjusted_notes(
    spec: RealTrialSpec,
    held: Held | None,
    data: TrialData,
    found: AdjustedEffect,
    arms: Sequence[str],
    arm_rejects: Values,
) -> Iterator[str]:
    """For the stage-wise ordering and for inversion by simulation."""
    if held is not None:
        last = held.looks[-1]
        arm_rejects = (last.wins | last.worse)[:-1] | last.wins[-1] | last.worse[-1]
    if held is not None or not spec.analysis.is_omnibus(len(arms)):
        differs = ((found.p_value < spec.alpha) != arm_rejects) & np.isfinite(found.p_value)
        judge = "test" if held is None else "monitor's decision"
        reasons = "; and ".join(_reasons(spec, held, found)) or "the result is just at the bound"
        for arm in np.flatnonzero(differs).tolist():
            verb = "does not reject" if arm_rejects[arm] else "rejects"
            yield (
                f"For {arms[arm]!r} the adjusted analysis {verb} the null, unlike the {judge}, "
                f"which stands. They can differ because {reasons}."
            )
    family, counts = spec.layout.family, np.asarray(data.observed).sum(0)
    events = np.asarray(data.observed * data.average).sum(0)
    if family.has_two_outcomes:
        events = np.minimum(events, counts - events)
    if counts.min() < _FEW_RESPONSES:
        scarcity = f"under {_FEW_RESPONSES} {family.unit}"
    elif family.is_count and events.min() < _FEW_EVENTS - 0.5:
        scarcity = f"under {_FEW_EVENTS} of the rarer outcome"
    else:
        return
    yield (
        f"An arm has {scarcity}, so the adjusted interval's level is approximate. To see its "
        "coverage in a scenario like this trial, run simulate with --adjusted."
    )
