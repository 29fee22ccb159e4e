"""The covariates within whose levels a procedure counts its patients."""

from jaxcara.model.parameters import Layout


def scope_covariates(layout: Layout, by: object) -> tuple[int, ...]:
    """The covariates that define a "stratum", or none for the whole "trial"."""
    return tuple(range(len(layout.levels))) if by == "stratum" else ()
