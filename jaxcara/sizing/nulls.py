"""The analysis that serves several scenarios."""

from collections.abc import Sequence

from jaxcara.inference.automatic import checked_analysis
from jaxcara.inference.method import Method
from jaxcara.model.truth import Truth
from jaxcara.procedures.procedure import Procedure, planned_outline


def one_analysis(
    analysis: Method | None, design: Procedure, truths: Sequence[Truth], patients: int
) -> Method:
    """One test must serve all scenarios, so it is that of the smallest cells."""
    test, expected_counts = checked_analysis(analysis), planned_outline(design, truths, patients)
    monitor = design.monitoring
    return (
        test.for_trial(expected_counts)
        if monitor is None
        else monitor.analysis_for(test, expected_counts)
    )
