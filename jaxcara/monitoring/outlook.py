"""What a monitor tells the analyst of a real trial at a look, beside its decision."""

from typing import NamedTuple

from jaxcara.hints import Floats


class ConditionalPower(NamedTuple):
    """Each arm's chance to have won by each later look, if these are the arms' true effects."""

    effect: Floats
    by_look: Floats


class Outlook(NamedTuple):
    """Each array has an entry for each arm, with NaN where the arm has no such chance.

    Attributes:
        conditional_power: The chance that the arm goes on to win, at its observed effect.
        predictive_probability: That chance, averaged over the effect's posterior.
        conditional_power_at: With alpha spending, the chance at each of some effects.
        probability_worst: The posterior probability of being the worst, if the rule reads that.
    """

    conditional_power: Floats | None = None
    predictive_probability: Floats | None = None
    conditional_power_at: tuple[ConditionalPower, ...] = ()
    probability_worst: Floats | None = None
