"""Warnings that an analysis adjusts for too little, or wastes patients on what it adjusts for."""

from collections.abc import Iterator

from jaxcara.inference.method import Method
from jaxcara.model.parameters import Layout
from jaxcara.procedures.procedure import Procedure
from jaxcara.targets.information import name_of

# Each level of a covariate costs about one patient.
_NOTABLE_SHARE = 0.05


def adjustment_notes(
    design: Procedure, analysis: Method, layout: Layout, patients: int
) -> Iterator[str]:
    """`design` and `analysis` are those of `for_trial`."""
    if (own := design._patient_target) and name_of(own[0].information_criterion()) in ("D", "Ds"):
        yield (
            "A determinant is a product over the reference patients. So the more of them there "
            "are, the closer this target stays to the most precise one. The criterion A is an "
            "average, and does not depend on their number."
        )
    if analysis._adjustment_words is None:
        return
    adjusted = analysis.covariate_names(layout)
    for name in (layout.continuous_names[j] for j in design._leans_by):
        if name not in adjusted:
            yield (
                f"The design's shares depend on {name!r}, but the analysis does not adjust for it. "
                "So the arms differ in that covariate, and the estimated effect can be biased."
            )
    if design._leans_by and getattr(analysis, "interactions", None) is False:
        yield (
            "The design's shares depend on continuous covariates, but the analysis has the same "
            "slopes on all arms. If the true slopes differ by arm, the estimated effect is biased. "
            "To allow for that, give the analysis interactions = true."
        )
    slopes = getattr(analysis, "slopes", ())
    # Numbers that are only listed may be the labels of centres, so they are left alone.
    grids = [j for j in analysis.covariates if j in layout.declared_grids and j not in slopes]
    if sum(layout.levels[j] - 2 for j in grids) > _NOTABLE_SHARE * patients:
        names = ", ".join(f'"{layout.names[j]}"' for j in grids)
        yield (
            f"The analysis treats each value of {names} as a category, which costs power. If the "
            f"response changes steadily along such a grid, give the analysis slopes = [{names}]."
        )
