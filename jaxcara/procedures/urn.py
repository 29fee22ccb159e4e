"""The functional urn."""

import dataclasses
from collections.abc import Callable
from typing import Annotated, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcara import checks
from jaxcara.errors import InputError
from jaxcara.hints import Number, Setting, Values, default
from jaxcara.model.arms import as_shares
from jaxcara.model.data import TrialData
from jaxcara.model.parameters import Parameters
from jaxcara.model.ranges import POSITIVE
from jaxcara.model.scenario import Scenario
from jaxcara.procedures import coupling, replacements
from jaxcara.procedures.adaptive import Estimating
from jaxcara.procedures.by_covariates import Covariates, checked_optional_by
from jaxcara.procedures.coupling import Observation
from jaxcara.procedures.patient_urn import PatientUrn
from jaxcara.procedures.procedure import Choice, Procedure
from jaxcara.procedures.remaining import target_over_remaining
from jaxcara.procedures.responses import Responses
from jaxcara.targets.target import Target
from jaxcara.tracing.pytrees import Module, static


class _Empirical(Module):
    """Stands for the distribution "empirical", since a string cannot be traced."""


class _Urns(NamedTuple):
    """The urn's state.

    Attributes:
        balls: Those of each arm, in each stratum's urn.
        params: The estimates from before the latest response, as (2.8) asks, unless they are known.
        target: The latest solution, if the replacement is a target.
        is_solved: Whether that solve succeeded, in each stratum.
        past: Every response so far, if quantiles are empirical.
    """

    balls: Array
    params: Parameters | None
    target: Array | None
    is_solved: Array
    past: Responses | None


class Urn(Estimating[_Urns]):
    """An urn for each stratum, and every one of them is updated by every response.

    Urn t gains sum over j of D[:, j] X[j]. X[j] is the part of the drawn arm's interval, in the
    patient's own urn, that lies in arm j's interval in urn t. D[:, j] is the mean replacement for
    the response that arm j would have given in t, at the quantile of the one observed. A late
    response updates the urns as they are when it arrives. With continuous covariates, and the
    regression or kernel estimator, every patient has an urn at their own values.

    Source: Aletti, Ghiglietti and Rosenberger (2018), (2.3), (2.8) and (2.9).

    Args:
        replacement: "play-the-winner"; one of `jc.targets`, whose estimate is added whatever the
            response; one of `jc.replacements`; or your own
            `function(response, arm, stratum, params)`, which gives the balls of each arm.
        distribution: Where quantiles come from. "model" is the response's family at the running
            estimates, and "empirical" each cell's own responses. A `Scenario` is taken as known.
            Your own `function(level, params)` gives every cell's quantile, `[strata, arms]`.
        initial: The balls of each arm at the start. `BiasedCoin` gives the other arguments; here
            the defaults are no burn-in, and a variance for each arm.

    Example:
        >>> scenario = jc.Scenario([[0.3, 0.5], [0.6, 0.2]], response="binary")
        >>> result = jc.simulate(jc.procedures.Urn(), scenario, patients=2000)
        >>> result.target[:, 0].round(3), result["urn"].mean[:, 0].round(1)
        (array([0.417, 0.667]), array([0.4, 0.7]))
    """

    _description = (
        "A functional urn: each stratum has an urn, from which arms are drawn, and every response "
        "updates all the urns. The balls added follow {replacement}."
    )

    replacement: Setting[str | Target | Callable[..., Array]] = default("play-the-winner")
    distribution: Setting[str | Scenario | Parameters | Callable[..., Array]] = default("model")
    initial: Annotated[Number, POSITIVE] = 1.0
    _: dataclasses.KW_ONLY
    burn_in: int = 0
    variance: str | None = static(default="arm")
    by: Covariates | None = static(default=None)

    _has_by = True

    def __post_init__(self) -> None:
        super().__post_init__()
        replacement, distribution = self.replacement, self.distribution
        if isinstance(replacement, str):
            checks.one_of("replacement", replacement, ["play-the-winner"])
            replacement = replacements.PlayTheWinner()
        if isinstance(distribution, str):
            name = checks.one_of("distribution", distribution, ("model", "empirical"))
            distribution = _Empirical() if name == "empirical" else None
        elif isinstance(distribution, Scenario):
            distribution = distribution.params
        elif not isinstance(distribution, Parameters | _Empirical | None):
            distribution = checks.function("distribution", distribution)
        self._set(
            replacement=checks.function("replacement", replacement),
            distribution=distribution,
            by=checked_optional_by(self.by),
            initial=checks.within("initial", self.initial, 0, ends="(]"),
        )

    @property
    def has_target(self) -> bool:
        """Whether the replacement is a target, and so needs no quantiles."""
        return isinstance(self.replacement, Target)

    @property
    def is_informed(self) -> bool:
        """Whether it is given the distributions, as (A4) assumes."""
        return isinstance(self.distribution, Parameters)

    @property
    def keeps_responses(self) -> bool:  # type: ignore[override]
        return isinstance(self.distribution, _Empirical) and not self.has_target

    def check(self, params: Parameters) -> None:
        super().check(params)
        layout = params.layout
        if self.is_informed:
            known = self.distribution.layout
            if (known.shape, known.family.name) != (layout.shape, layout.family.name):
                raise InputError(
                    "the known distribution must have this trial's arms, strata and response."
                )
        if not self.has_target:
            replacements.check_balance(self.replacement, params)
            if self.distribution is None and layout.family.table is not None:
                raise InputError(
                    "this scenario's response follows no model: give the urn the distribution "
                    "'empirical', a known scenario, or a quantile function."
                )

    def start(self, data: TrialData) -> _Urns:
        return _Urns(
            jnp.full(data.layout.shape, self.initial, float),
            None if self.is_informed else self.estimates(data),
            self.replacement.neutral(data.layout) if self.has_target else None,
            jnp.ones(data.layout.strata, bool),
            Responses.empty(data) if self.keeps_responses else None,
        )

    def lean(self, state: _Urns, data: TrialData, stratum: Array) -> Choice[_Urns]:
        own = state.balls[stratum]
        return Choice(own / own.sum(), state, state.is_solved[stratum])

    def added(
        self,
        balls: Array,
        params: Parameters,
        seen: Observation,
        ranked: tuple[Responses, TrialData] | None = None,
        active: Values | None = None,
    ) -> Array:
        """The balls that one response adds to every urn, unless the replacement is a target."""
        shares = self.floored(as_shares(balls), params.layout, active=active)
        inner = jnp.cumsum(shares[:, :-1], axis=1)
        starts, ends = (
            jnp.pad(inner, ((0, 0), (1, 0))),
            jnp.pad(inner, ((0, 0), (0, 1)), constant_values=1),
        )
        own = seen.stratum, seen.arm
        weights = coupling.overlap(starts, ends, *coupling.widened(starts[own], ends[own]))

        replace = replacements.bound(self.replacement, params)
        if ranked is not None:
            matrix = coupling.by_ranks(replace, *ranked, seen)
        elif callable(self.distribution):
            shape = params.layout.shape
            matrix = coupling.by_quantiles(
                replace,
                lambda level: checks.returned(
                    "the distribution", self.distribution, shape, level, params
                ),
                seen,
            )
        else:
            matrix = coupling.by_model(replace, params, seen)
        # The patient's own urn needs no estimate.
        is_own = (jnp.arange(len(balls)) == seen.stratum)[:, None]
        coupled = (weights[..., None] * matrix).sum(axis=1)
        return jnp.where(is_own, replace(seen.response, seen.arm, seen.stratum), coupled)

    def record_response(
        self, state: _Urns, data: TrialData, stratum: Array, arm: Array, response: Array
    ) -> _Urns:
        params = jax.tree.map(jnp.asarray, self.distribution if self.is_informed else state.params)
        if state.target is not None:
            added, is_solved = target_over_remaining(
                self.replacement, params, state.target, data.active
            )
            # A target need not be finite before every arm has a response.
            is_early = (data.observed - data.cell(stratum, arm)).sum(axis=0).min() == 0
            state = state._replace(target=added, is_solved=is_solved | is_early)
        else:
            past = state.past and state.past.add(data, stratum, arm, response)
            seen = Observation(stratum, arm, response)
            added = self.added(state.balls, params, seen, past and (past, data), data.active)
            state = state._replace(past=past)
        estimates = None if self.is_informed else self.estimates(data)
        return state._replace(balls=state.balls + data.of_active(added), params=estimates)

    def record_drop(self, state: _Urns, data: TrialData) -> _Urns:
        return state._replace(balls=data.of_active(state.balls))

    def added_balls(self, allocation: Array, params: Parameters) -> Array | None:
        if self.has_target:
            return None
        matrix = replacements.generating_matrix(self.replacement, params)
        return jnp.einsum("sj,sji->si", allocation, matrix)

    def _on_patients(self, continuous: tuple[int, ...]) -> Procedure:
        return PatientUrn(self, continuous)

    def measures(self, state: _Urns) -> dict[str, Array]:
        return {"urn": as_shares(state.balls)}

    def aim(self) -> Target:
        return self.replacement if self.has_target else replacements.UrnLimit(self.replacement)
