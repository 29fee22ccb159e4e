"""The scales on which two arms' means can be compared."""

import re
from typing import NamedTuple

import numpy as np

from jaxcara import checks
from jaxcara.errors import InputError
from jaxcara.hints import Floats
from jaxcara.model.families import Family
from jaxcara.model.links import IDENTITY, LOG, LOGIT, Link


class EffectScale(NamedTuple):
    """An effect is the difference of two means after `link.line`, so a ratio is a logarithm.

    Attributes:
        link: The transformation of a mean.
        title: The effect's name in a report.
        is_win_probability: Whether the effect is the chance of a higher response, less a half.
    """

    link: Link
    title: str
    is_win_probability: bool = False

    @property
    def is_ratio(self) -> bool:
        return self.link is not IDENTITY

    @property
    def is_difference(self) -> bool:
        return not (self.is_ratio or self.is_win_probability)

    def shown(self, effects: Floats, direction: int) -> Floats:
        """An estimate and its two ends, along the first axis, as a real trial reports them."""
        if self.is_win_probability:
            return 0.5 + (effects if direction > 0 else -effects[[0, 2, 1]])
        return np.exp(effects) if self.is_ratio else effects


DIFFERENCE = EffectScale(IDENTITY, "difference")
WIN_PROBABILITY = EffectScale(IDENTITY, "win probability", is_win_probability=True)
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
    if family.likelihood is not None and effect != "difference":
        raise InputError(f"for the {effect} of a {family.name} response, leave out test.")
    if effect == "odds-ratio" and family.highest != 1:
        raise InputError(f"an odds ratio needs a binary response, not a {family.name} one.")
    if effect == "ratio" and family.has_sd:
        raise InputError(
            f"the means of a {family.name} response can be negative, so they have no ratio. For a "
            "ratio of geometric means, analyse the logarithms."
        )
