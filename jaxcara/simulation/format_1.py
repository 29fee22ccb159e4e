"""What has been corrected since runs were saved in format 1, which knew one test only."""

import numpy as np

from jaxcara.inference.outline import LARGE_SAMPLE
from jaxcara.inference.protocol import Protocol
from jaxcara.model.truth import Truth
from jaxcara.procedures import Procedure
from jaxcara.simulation.balance import has_many_strata
from jaxcara.simulation.moments import Moments
from jaxcara.simulation.tally import Tally


def draws_may_differ(design: Procedure, truth: Truth, precision: str) -> bool:
    """Whether the same seed can now give other trials."""
    layout = truth.params.layout
    is_redrawn = (layout.family.name, precision) == ("poisson", "float32")
    return is_redrawn or design.earlier_form(layout) is not None


def carried_over(tally: Tally, protocol: Protocol, truth: Truth, names: list[str]) -> Tally | None:
    """The saved trials with the measures `names`, or None if a value of theirs may be outdated."""
    analysis, layout = protocol.analysis, truth.params.layout
    is_same_test = (
        analysis.is_large_sample
        and protocol.outline.is_well_filled
        and len(analysis.covariates) == len(layout.levels)
        and (analysis.sides, analysis.critical_value) == (2, None)
        and (layout.arms == 2 or analysis.is_omnibus(layout.arms))
        and layout.family.name != "poisson"
        and not has_many_strata(layout)
    )
    if not is_same_test or not tally.count:
        return None
    # The tests beside it have changed in small cells, and where no response varies.
    patients = tally.moments["patients"].measure(None)
    is_large = truth.missing is None and (patients.mean - 6 * patients.sd >= LARGE_SAMPLE).all()
    if (layout.strata > 1 and not is_large) or tally.moments["score_statistic"].n < tally.count:
        return None
    added = {name: np.zeros(tally.count) for name in ("left_out", "score_left_out")}
    moments = tally.moments | {name: Moments.of(values) for name, values in added.items()}
    kept = tally.kept | added
    return Tally(tally.block, tally.count, {name: moments[name] for name in names}, kept)
