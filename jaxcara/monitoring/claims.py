"""Which of a trial's conclusions are right, and which are errors, in one scenario."""

from typing import NamedTuple

import numpy as np

from jaxcara.hints import Bools
from jaxcara.inference.hypotheses import null_arms
from jaxcara.inference.method import Method
from jaxcara.model.truth import Truth
from jaxcara.monitoring.monitor import Monitor


def _advantages(analysis: Method, truth: Truth) -> tuple[Bools, Bools]:
    """Whether arm i beats arm j in some stratum, and whether it does so in the population.

    Where hazards cross, each of the two arms beats the other. Where an advantage cancels out over
    the strata neither does, except for an omnibus test, which claims only that the arms differ.
    """
    layout, (effects, rounding) = truth.params.layout, truth.effects_over_time()
    leads = layout.effect_direction * (effects - analysis.null_difference(layout))
    leads = np.pad(leads, [(0, 0), (0, 0), (0, 1)])
    gaps = leads[..., :, None] - leads[..., None, :]
    somewhere = np.asarray((gaps > rounding).any((0, 1)))
    overall = truth.over_time(np.einsum("s,tsij->tij", truth.params.prevalence, gaps))
    cancels = (abs(overall) <= rounding).all(0) & analysis.is_omnibus(layout.arms)
    return somewhere, somewhere & ((overall > rounding).any(0) | cancels)


def picks_best(monitor: Monitor | None) -> bool:
    """Whether a win claims that the arm is the best of all, and not only better than the last."""
    return monitor is not None and monitor.claims_best_arm


class Claims(NamedTuple):
    """What a trial may rightly conclude in one scenario. Each array has an entry for each arm.

    A win claims that the arm beats the reference, or with a margin that it is not inferior. The
    reference's own win claims that it beats every other arm. Under a posterior rule against all
    arms, any win claims that the arm is the best, which is false if another arm is as good. If
    that rule also seeks the worst arm, a finding of harm claims that the arm is the worst.

    Attributes:
        true_nulls: The arms for which a win is a type I error.
        right_wins: The arms whose win counts toward the power.
        right_harms: The arms for which a finding of harm does. It needs two sides, and counts only
            if no arm is better than the reference, so that harm never adds to a benefit's power.
        is_partial_null: Whether some of several hypotheses are true and others are not.
        wrong_harms: The arms for which a finding of harm is a type I error.
        names_worst: Whether a finding of harm names the worst arm. It then always counts.
    """

    true_nulls: Bools
    right_wins: Bools
    right_harms: Bools
    is_partial_null: bool
    wrong_harms: Bools
    names_worst: bool

    @staticmethod
    def of(analysis: Method, truth: Truth, monitor: Monitor | None = None) -> "Claims":
        """`analysis` is the test as the monitor runs it, from its `analysis_for`."""
        arms, nulls = truth.params.layout.arms, null_arms(analysis, truth)
        somewhere, overall = _advantages(analysis, truth)
        is_two_sided, harms = analysis.sides == 2, np.zeros(arms, bool)
        itself = np.eye(arms, dtype=bool)
        if picks_best(monitor):
            can_win = np.append(np.ones(arms - 1, bool), is_two_sided)
            true_nulls = can_win & ~(somewhere | itself).all(1)
            wins = can_win & (overall | itself).all(1)
        else:
            true_nulls, wins = np.append(nulls, nulls.any()), overall[:, -1].copy()
            if is_two_sided and not (wins & ~overall[-1]).any():
                harms = overall[-1]
            wins[-1] = harms[:-1].all()
        wrong_harms, names_worst = true_nulls, monitor is not None and monitor._claims_worst_arm
        if names_worst:
            harms = np.asarray((overall | itself).all(0))
            wrong_harms = ~np.asarray((somewhere | itself).all(0))
        has_several = arms > 2 and not analysis.is_omnibus(arms)
        is_partial = has_several and true_nulls.any() and not nulls.all()
        return Claims(true_nulls, wins, harms, bool(is_partial), wrong_harms, names_worst)

    @property
    def favoured(self) -> Bools:
        """The arms that a right conclusion favours. A finding of harm favours the reference.

        One that names the worst arm favours all the others, unless one of those is the best.
        """
        favoured, has_harm = self.right_wins.copy(), self.right_harms.any(-1)
        finds_only_worst = self.names_worst & has_harm & ~favoured.any(-1)
        favoured[..., -1] |= has_harm & np.logical_not(self.names_worst)
        return favoured | (np.asarray(finds_only_worst)[..., None] & ~self.right_harms)

    @property
    def sole_winner(self) -> int | None:
        """The arm whose win is the only right conclusion of a monitored trial, if there is one."""
        has_separate_harms = len(self.right_harms) > 2 and self.right_harms.any()
        if has_separate_harms or self.right_wins.sum() != 1:
            return None
        return int(self.right_wins.argmax())

    def has_error(self, wins: Bools, harms: Bools) -> Bools:
        """Whether each trial rejects a true hypothesis, from its findings by trial and arm."""
        return np.asarray(((wins & self.true_nulls) | (harms & self.wrong_harms)).any(-1))

    def is_correct(self, wins: Bools, harms: Bools) -> Bools:
        """Whether each trial reaches a conclusion that counts toward the power."""
        return np.asarray(((wins & self.right_wins) | (harms & self.right_harms)).any(-1))
