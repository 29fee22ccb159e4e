"""The scales on which two arms' means can be compared."""

import re
from typing import NamedTuple

from jaxcara import checks
from jaxcara.errors import InputError
from jaxcara.model.families import Family
from jaxcara.model.links import IDENTITY, LOG, LOGIT, Link


class EffectScale(NamedTuple):
    """An effect is the difference of two means after `link.line`, so a ratio is a logarithm.

    Attributes:
        link: The transformation of a mean.
        title: The effect's name in a report.
    """

    link: Link
    title: str

    @property
    def is_ratio(self) -> bool:
        return self.link is not IDENTITY


DIFFERENCE = EffectScale(IDENTITY, "difference")
SCALES = {
    "difference": DIFFERENCE,
    "ratio": EffectScale(LOG, "ratio"),
    "odds-ratio": EffectScale(LOGIT, "odds ratio"),
}


def checked_effect(effect: object, margin: float | None) -> str:
    # The nearest name in spelling would be the odds ratio, which is another effect.
    if re.fullmatch(r"(risk|rate|mean)[- _]ratio|relative[- _]risk", str(effect)):
        raise InputError(f'unknown effect {effect!r}. For that, write "ratio".')
    name = checks.one_of("effect", effect, SCALES)
    if name != "difference" and margin is not None:
        raise InputError(f'a margin is a difference, so it cannot be used with effect = "{name}".')
    return name


def check_scale(effect: str, family: Family) -> None:
    """Refuse a scale that this response's means do not have."""
    if effect == "odds-ratio" and family.highest != 1:
        raise InputError(f"an odds ratio needs a binary response, not a {family.name} one.")
    if effect == "ratio" and family.has_sd:
        raise InputError(
            f"the means of a {family.name} response can be negative, so they have no ratio. For a "
            "ratio of geometric means, analyse the logarithms."
        )
