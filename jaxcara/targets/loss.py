"""Weighted sums of an ethical and an inferential loss, for two arms.

Source: Baldi Antognini, Giovagnoli and Zagoraiou, "Some recent developments in the design of
adaptive clinical trials".
"""

import jax.numpy as jnp
from jax import Array

from jaxcara import checks
from jaxcara.errors import InputError
from jaxcara.hints import Numbers
from jaxcara.model.parameters import Parameters, positive_variance
from jaxcara.targets.compromise import Weighted
from jaxcara.targets.information import name_of
from jaxcara.targets.target import Target, solved
from jaxcara.targets.weights import Weight
from jaxcara.tracing.pytrees import static


class CompoundLoss(Weighted):
    """The criterion weight * ethical loss + (1 - weight) * (1 - efficiency): (4).

    Each stratum has its own losses, and they are averaged over patients, as in (29) and (30).
    `ethics` is "worse-arm", "failures", or "worse-arm-overall" for the model without interaction.

    Example:
        >>> params = jc.Scenario(mean=[[1, 0]]).params
        >>> float(jc.criteria.CompoundLoss("D", 0.5)(np.array([[0.75, 0.25]]), params))
        0.25
    """

    _description = (
        "the best compromise between the loss to patients and the loss of {information}, with "
        "{weight}"
    )

    ethics: str = static(default="worse-arm")

    def __post_init__(self) -> None:
        super().__post_init__()
        if name_of(self.information) not in ("D", "A"):
            raise InputError("information must be 'D', the determinant, or 'A', the trace.")
        checks.one_of("ethics", self.ethics, ("worse-arm", "failures", "worse-arm-overall"))

    def _harm(self, params: Parameters) -> Array:
        """The ethical loss of giving each arm."""
        params.layout.need_two_arms("compound-loss")
        if self.ethics == "failures":
            params.layout.need_binary("ethics 'failures'")
            return params.failure
        lead = params.benefit - params.benefit[:, ::-1]
        if self.ethics == "worse-arm-overall":
            lead = jnp.broadcast_to(params.prevalence @ lead, lead.shape)
        return (1 - jnp.sign(lead)) / 2

    def _most_precise(self, params: Parameters) -> Array:
        """The first arm's best share n. At x, the efficiency is 1 / (n^2/x + (1-n)^2/(1-x))."""
        if name_of(self.information) == "D":
            return jnp.full(params.layout.strata, 0.5)
        sd = jnp.sqrt(positive_variance(params.variance))
        return sd[:, 0] / sd.sum(axis=1)

    def __call__(self, allocation: Array, params: Parameters) -> Array:
        harm = (self._harm(params) * allocation).sum(axis=1)
        n, (first, second) = self._most_precise(params), jnp.asarray(allocation).T
        efficiency = first * second / (n**2 * second + (1 - n) ** 2 * first)
        weight = self._weight(params)
        return params.prevalence @ (weight * harm + (1 - weight) * (1 - efficiency))

    def optimum(self, params: Parameters) -> Array:
        """(7), (15), (19) and (32), rearranged so that equal variances are no special case."""
        harm, weight = self._harm(params), self._weight(params)
        n = self._most_precise(params)
        pull = weight / (1 - weight) * (harm[:, 1] - harm[:, 0])
        # Past these, (16), one arm gets every patient.
        is_low, is_high = pull * n**2 <= -1, pull * (1 - n) ** 2 >= 1
        pull = jnp.where(is_low | is_high, 0, pull)
        root = jnp.sqrt(1 - pull * (1 - 2 * n))
        share = n * (1 + pull * n**2) / (root * (1 - n + n * root))
        share = jnp.where(is_low, 0, jnp.where(is_high, 1, jnp.clip(share, 0, 1)))
        return jnp.stack([share, 1 - share], axis=1)


def compound_loss(
    information: str,
    weight: float | Weight,
    *,
    ethics: str = "worse-arm",
    floor: Numbers | None = None,
) -> Target:
    """Minimize weight * ethical loss + (1 - weight) * (1 - efficiency), in each stratum: (4).

    It jumps where the arms are equal. A large weight, 0.8 for "D", gives one arm every patient:
    set a `floor`, or a running trial cannot recover from a wrong early estimate.

    Args:
        information: "D", the determinant, or "A", the trace.
        weight: As in `compound`.
        ethics: "worse-arm", the share on the worse arm, or "failures" (section 4.1).
        floor: As in `optimal`.

    Example:
        >>> scenario = jc.Scenario(mean=[[0.95, 0.65]], response="binary")
        >>> jc.solve(jc.targets.compound_loss("A", 0.5), scenario).allocation.round(3)
        array([[0.465, 0.535]])
    """
    return solved(CompoundLoss(information, weight, ethics), floor)


def compound_block(weight: float | Weight, *, floor: Numbers | None = None) -> Target:
    """(32): 1/2 + min(weight / (8 (1 - weight)), 1/2) for the arm that is better overall.

    It minimizes (31), for the model (28) in which strata are blocks and the effect is the same
    in all. Run it with `jc.estimators.CommonEffect`.

    Example:
        >>> scenario = jc.Scenario(mean={"new": [1, 6], "control": [0, 5]})
        >>> jc.solve(jc.targets.compound_block(0.5), scenario).allocation[:, 0]
        array([0.625, 0.625])
    """
    return solved(CompoundLoss("D", weight, "worse-arm-overall"), floor)
