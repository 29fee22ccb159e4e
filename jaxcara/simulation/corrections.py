"""What may differ between a run that an earlier release saved and the same run today.

Such a run is simulated again and compared with its file, so its numbers need no list here. The
lists below only tell a correction of ours, which sets the file aside, from a change to the study,
which refuses it.
"""

from typing import NamedTuple

from jaxcara.inference.monitoring.bayesian import Posterior
from jaxcara.inference.protocol import Protocol
from jaxcara.procedures import Procedure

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


def since_revision_0(design: Procedure, protocol: Protocol, is_float32: bool) -> Corrections:
    layout = protocol.outline.layout
    settings = _CHOICE_OF_TEST if protocol.is_automatic else frozenset({"large_sample"})
    if isinstance(design.monitoring, Posterior):
        settings |= {"sides"}
    # The moments of a user's distribution, the optimum between equal arms, and the bounds and
    # degrees of freedom for several arms have all been corrected.
    is_own_family = not layout.family.is_built_in or layout.family.table is not None
    is_redrawn = is_float32 and layout.family.name == "poisson"
    trials = is_own_family or layout.arms > 2 or is_redrawn
    trials |= design.earlier_form(layout) is not None
    return Corrections(settings, is_own_family, trials, trials or layout.family.is_censored)
