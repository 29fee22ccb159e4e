"""How much of a trial passes before its design can adapt."""

from collections.abc import Iterator

from jaxcara.model.parameters import Parameters
from jaxcara.procedures.procedure import Procedure

# Two-stage designs spend half of their patients on a burn-in, and mean to.
LONG_BURN_IN = 2 / 3


def burn_in_share(design: Procedure, params: Parameters, patients: int) -> float:
    """The expected share of a full trial's patients who are assigned in a burn-in.

    A stratum of X patients, where X is binomial, puts min(X, block) of them in its own block.
    """
    design, params, _ = design._for_layout(params.layout)._own_view(params)
    opening = design.opening(params.layout)
    is_by_stratum = design._adaptive_settings.burn_in_scope == "stratum"
    block = opening // params.layout.strata if is_by_stratum else opening
    if block == opening or block >= patients:
        return min(opening / patients, 1.0)
    from scipy.special import bdtr, bdtrc

    prevalence = params.prevalence
    in_open_blocks = patients * prevalence * bdtr(block - 1, patients - 1, prevalence)
    in_full_blocks = block * bdtrc(block, patients, prevalence)
    return float((in_open_blocks + in_full_blocks).sum() / patients)


def burn_in_notes(design: Procedure, params: Parameters, patients: int) -> Iterator[str]:
    """Warnings of a design that will seldom or never adapt."""
    design, params, _ = design._own_view(params)
    settings = design._adaptive_settings
    opening, strata = design.opening(params.layout), params.layout.strata
    # The share is at most this ratio, which spares most runs the wait for SciPy.
    may_be_long = settings.burn_in and opening / patients > LONG_BURN_IN
    if may_be_long and (share := burn_in_share(design, params, patients)) > LONG_BURN_IN:
        where, remedy = "", "Lower burn_in"
        if settings.burn_in_scope == "stratum" and strata > 1:
            where = f" in each of {strata:,} strata"
            remedy += ', or set burn_in_by = "trial"'
        yield (
            f"The burn-in takes {share:.0%} of the {patients:,} patients, and the design cannot "
            f"adapt for them. It needs {opening:,} to end: {settings.burn_in:,} on each "
            f"arm{where}. {remedy}."
        )
    if settings.cohort is not None and settings.cohort >= patients and not design.ignores_responses:
        yield (
            f"The first cohort of {settings.cohort:,} takes all {patients:,} patients, so the "
            "design never reads a response. Lower cohort."
        )
