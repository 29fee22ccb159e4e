"""What each simulated trial concludes, and how near that is to the truth."""

import numpy as np
from jax import Array
from numpy.typing import NDArray

from jaxcara.engine.finished import Finished
from jaxcara.inference.hypotheses import true_effects
from jaxcara.inference.method import Method
from jaxcara.inference.subgroups import ChiSquare, Subgroups
from jaxcara.model.data import TrialData
from jaxcara.model.parameters import Floats
from jaxcara.model.truth import Truth
from jaxcara.monitoring.claims import Claims
from jaxcara.spec.protocol import Protocol


def _findings(
    data: TrialData,
    analysis: Method,
    score: Method,
    subgroups: Subgroups,
    effects: Array,
    prevalence: Array | None,
) -> dict[str, object]:
    data = data.for_analyses()
    own, sizes = analysis.own_weights(data), data.assigned.sum(1)
    if prevalence is None:
        prevalence = sizes / sizes.sum() if own is None else own
    overall = prevalence @ effects
    return {
        "main": analysis.evidence(data),
        "score": score.evidence(data),
        "stratum": subgroups.in_strata(data) if subgroups.has_stratum_tests else None,
        "interaction": subgroups.interaction(data) if subgroups.has_interaction else None,
        "effect": overall,
        "at_truth": analysis.against(data, overall if own is None else own @ data.in_rows(effects)),
    }


class Verdicts:
    """Building it compiles the analyses."""

    def __init__(
        self, protocol: Protocol, truth: Truth, alpha: float, lists_strata: bool = False
    ) -> None:
        self.protocol, self._alpha = protocol, alpha
        monitor = None if protocol.stopping_rule is None else protocol.stopping_rule.monitor
        self.claims = Claims.of(protocol.analysis, truth, monitor)
        params, self._effects = truth.params, true_effects(truth)
        # If recruitment follows the data, there is no population but the trial's own.
        prevalence = params.prevalence if truth.recruitment is None else None
        parts = protocol.analysis, protocol.score, protocol.subgroups
        self._findings = Finished(
            _findings,
            params,
            protocol.expected_counts.patients,
            *parts,
            self._effects,
            prevalence,
            lists_strata=lists_strata,
        )

    def _correct_statistic(self, z: Floats) -> Floats:
        """The largest statistic among the comparisons that point to a right conclusion."""
        wins, harms = self.claims.right_wins[:-1], self.claims.right_harms[:-1]
        if self.protocol.analysis.sides == 2:
            return np.where(np.where(z > 0, wins, harms & (z < 0)), z**2, 0).max(-1)
        return np.fmax.reduce(z[:, wins], axis=-1)

    def _by_arm(self, rejects: NDArray[np.bool_], z: Floats) -> dict[str, NDArray[np.generic]]:
        """What follows from each arm's own test, whose `z` is positive in the better direction."""
        measures: dict[str, NDArray[np.generic]] = {}
        is_two_sided = self.protocol.analysis.sides == 2
        is_harm = rejects & (z < 0) & is_two_sided
        wins, harms = (np.pad(each, [(0, 0), (0, 1)]) for each in (rejects & ~is_harm, is_harm))
        if rejects.shape[1] > 1:
            measures["arm_rejection"] = rejects
            measures["familywise_error"] = self.claims.has_error(wins, harms)
        is_always_right = not is_two_sided and self.claims.right_wins[:-1].all()
        if (
            self.protocol.stopping_rule is None
            and self.claims.favoured.any()
            and not is_always_right
        ):
            measures["correct_rejection"] = self.claims.is_correct(wins, harms)
            measures["correct_statistic"] = self._correct_statistic(z)
        return measures

    def __call__(self, data: TrialData) -> dict[str, Floats]:
        analysis, layout, alpha = self.protocol.analysis, data.layout, self._alpha
        found = self._findings(data)
        main, score = (
            analysis.judge(found["main"], alpha, only_decides=True),
            self.protocol.score.judge(found["score"], alpha, only_decides=True),
        )
        error, at_truth = main.estimate - found["effect"], found["at_truth"]
        measures = {
            "effect": main.estimate,
            "bias": error,
            "squared_error": error**2,
            "coverage": np.isfinite(at_truth.z) & ~analysis.excludes(at_truth, alpha),
            "statistic": main.statistic,
            "rejection": main.rejects,
            "left_out": main.left_out,
            "score_statistic": score.statistic,
            "score_rejection": score.rejects,
            "score_left_out": score.left_out,
        }
        if np.isnan(self._effects).any():
            measures["coverage"] = np.where(
                np.isnan(self._effects[0]), np.nan, measures["coverage"]
            )
        if not analysis.is_omnibus(layout.arms):
            measures |= self._by_arm(np.asarray(main.arm_rejects), np.asarray(found["main"].z))
        shapes = {
            "stratum": (len(data.assigned), layout.strata),
            "interaction": data.assigned.shape[:1],
        }
        for name in list(shapes)[: 1 + (layout.strata > 1)]:
            test: ChiSquare | None = found[name]
            withheld = np.broadcast_to(np.nan, shapes[name])
            measures[f"{name}_statistic"] = test.statistic if test else withheld
            measures[f"{name}_rejection"] = test.rejects(alpha) if test else withheld
        return measures
