"""What may differ between a run that an earlier release saved and the same run today.

Such a run is simulated again and compared with its file, so its numbers need no list here. This
module only decides what a difference means. If we have corrected that result since, the file is set
aside. Otherwise the study has changed, and the file is refused.
"""

from typing import NamedTuple

from jaxcara.spec.trial_spec import TrialSpec
from jaxcara.targets.target import settings_of

# Raise this in a release that corrects a simulated result, adds a measure, or gives another meaning
# to a path in `identity_of`. The first two releases wrote no revision, which counts as 0.
REVISION = 1

_CHOICE_OF_TEST = frozenset({"test", "large_sample", "main_effects", "interactions"})


class Corrections(NamedTuple):
    """The `settings` that may be saved otherwise, and which other parts of the file may differ."""

    settings: frozenset[str] = frozenset()
    scenario: bool = False
    trials: bool = False
    statistic: bool = False


def since_revision_0(spec: TrialSpec, precision: str) -> Corrections:
    truth, layout, family = spec.truth, spec.layout, spec.layout.family
    settings = _CHOICE_OF_TEST if spec.is_automatic else frozenset({"large_sample"})
    if spec.monitor is not None and spec.monitor.has_posterior_bounds:
        settings |= {"sides"}
    # We corrected the moments of a user's distribution, and how resampled tables are read.
    scenario = not family.is_built_in or family.table is not None or truth.pool is not None
    # With several arms, we corrected the bounds, and the optimum between equal arms.
    trials = scenario or layout.arms > 2 or (precision == "float32" and family.name == "poisson")
    trials |= spec.design.earlier_form(layout) is not None
    # Some solves with constraints failed that now succeed.
    trials |= (target := spec.design.aim()) is not None and bool(settings_of(target).constraints)
    return Corrections(settings, scenario, trials, trials or family.is_censored)
