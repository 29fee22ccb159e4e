"""What a monitor sees at a look, and what it answers."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcara.hints import Number, Rows, Values
from jaxcara.inference.distributions import normal_score
from jaxcara.inference.method import Method
from jaxcara.model import posterior
from jaxcara.model.data import TrialData
from jaxcara.model.parameters import Layout
from jaxcara.tracing.pytrees import Module


class Decision(NamedTuple):
    """A monitor's answer. An array has an entry for each arm, or for each but the reference.

    An arm that wins or is dropped gets no more patients. With under two left, the trial ends.

    Attributes:
        wins: The arms that are shown to be better. The trial has then rejected its null.
        drops: The arms that are dropped for futility.
        stops: Whether the trial ends here. The default is to end once an arm wins.
        statistics: The statistics behind the decision. They are reported, and they rank
            re-randomized trials.
        worse: The arms that a two-sided test shows to be worse. That rejects the null, and drops
            them. Once all of them are worse, the reference wins.

    Example:
        >>> jc.monitors.Decision(wins=jnp.array([True])).drops
        False
    """

    wins: Values | bool = False
    drops: Values | bool = False
    stops: Values | bool | None = None
    statistics: Values | None = None
    worse: Values | bool = False


def is_adjusted(analysis: Method, layout: Layout) -> bool:
    """Whether it adjusts for time, or for a covariate that is continuous or has several levels."""
    has_strata = layout.over(analysis.covariates).strata > 1
    return has_strata or bool(analysis.continuous_covariates) or analysis._adjusts_for_time


def has_conjugate_posterior(analysis: Method, layout: Layout) -> bool:
    """Whether a posterior comes from each arm's own responses, and not from the test."""
    return not is_adjusted(analysis, layout) and layout.response_model.tables_hold_responses


class Look(Module):
    """A trial at one of its looks.

    Attributes:
        data: The counts and moments known by then.
        active: Whether each arm is still in the trial.
        number: The look's index, from 0.
        fraction: The information fraction: known responses or events, over the last look's.
        is_last: Whether this is the final analysis.
        is_planned: False if `analyze` is looking between two of the looks.
        boundary: This look's bound on Z, if the monitor spends alpha.
        analysis: The trial's analysis.
        futility_boundary: The Z, or the probability, that any bound on conditional power or on
            the predictive probability comes to.

    Example:
        >>> def sure(look):
        ...     return jc.monitors.Decision(wins=look.probability_best() > 0.999)
        >>> design = jc.procedures.Complete(monitoring=jc.monitors.Custom([50, 100], sure))
        >>> jc.simulate(design, jc.Scenario([[0, 3]]), patients=100)["winner"].mean
        array([0., 1.])
    """

    data: TrialData
    active: Array
    number: Array
    fraction: Array
    is_last: Array
    is_planned: Array
    boundary: Array | None
    analysis: Method
    futility_boundary: Array | None = None

    @property
    def z(self) -> Array:
        """Each arm's Z against the reference: positive if it is better, and NaN if undefined.

        A t statistic is converted to the normal score with the same tail probability.
        """
        found = self.analysis.tested(self.data)
        return normal_score(self.data.layout.effect_direction * found.z, found.freedom)

    def _posterior(self, prior: Rows | None, effect: Number | None = None) -> posterior.Posterior:
        """If it comes from the test, the other arms' means are moved back by any `effect`."""
        layout = self.data.layout
        if has_conjugate_posterior(self.analysis, layout):
            cells = self.analysis.cells(self.data)
            tables = cells.observed[0], cells.average[0], cells.squares[0]
            exposure = None if self.data.exposure is None else self.data.exposure.sum(0)
            return posterior.posterior(posterior.kind_of(layout), *tables, prior, exposure)
        # Pooling would confound the arms with the strata. The differences share the reference's
        # error, and the rest of each is the arm's own.
        null = None if effect is None else jnp.full(layout.arms - 1, effect)
        found = self.analysis.against(self.data, null)
        own, count = jnp.diagonal(found.covariance), layout.arms - 1
        shared = (found.covariance.sum() - own.sum()) / (count**2 - count) if count > 1 else own / 2
        shared = jnp.clip(shared, 0.01 * own.min(), 0.99 * own.min())
        freedom = jnp.minimum(found.freedom, 1e4) if count > 1 else 1e4
        gap = found.gap if count > 1 else normal_score(found.z, found.freedom) * own**0.5
        freedom = jnp.where(jnp.isfinite(found.z), freedom, 0)
        return posterior.student(
            jnp.append(jnp.nan_to_num(gap) * layout.direction * layout.effect_direction, 0),
            jnp.nan_to_num(jnp.append(own - shared, shared)),
            jnp.append(freedom, freedom.max()),
        )

    def probability_best(self, prior: Rows | None = None, among: Values | None = None) -> Array:
        """Return each arm's posterior probability of being the best of the active arms.

        It is NaN until the posteriors of all those arms are proper.
        """
        among = self.active if among is None else among
        return self._probability_first(prior, self.data.layout.direction, among)

    def probability_worst(self, prior: Rows | None = None) -> Array:
        """Return the same for being the worst of the active arms."""
        return self._probability_first(prior, -self.data.layout.direction, self.active)

    def _probability_first(self, prior: Rows | None, direction: int, among: Values) -> Array:
        found = self._posterior(prior)
        chances = posterior.probability_best(found, direction, among)
        return jnp.where((found.is_proper | ~among).all(), chances, jnp.nan)

    def probability_better(self, prior: Rows | None = None, effect: Number | None = None) -> Array:
        """Return each other arm's posterior probability of beating the reference.

        With an `effect`, it is the probability that the arm's effect is on the better side of that
        value: a difference from the reference, or the logarithm of a ratio.
        """
        layout, found = self.data.layout, self._posterior(prior, effect)
        if effect is None or not has_conjugate_posterior(self.analysis, layout):
            return posterior.probability_better(found, layout.direction)
        return posterior.probability_beyond(found, layout, effect)
