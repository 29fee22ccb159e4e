"""The interface of every randomization procedure.

A procedure decides the probabilities with which each patient is assigned to the arms. The engine
calls its methods in this order:

1. `check`, `for_trial` and `for_size`, once and on the host, to fit it to a trial.
2. `start`, for its state before the first patient.
3. For each patient, `choose`, and then `record_assignment` with the arm that was drawn.
4. `record_response` when a response arrives, which may be many patients later.
5. `measures`, for what the final state adds to a simulation's results.

Steps 2 to 5 are traced by JAX. They change nothing in place, and return the new state.
"""

import abc
import dataclasses
from collections.abc import Sequence
from typing import Any, ClassVar, Generic, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from typing_extensions import TypeVar

from jaxcara import checks
from jaxcara.errors import InputError
from jaxcara.hints import Numbers, Rows
from jaxcara.inference.expected_counts import ExpectedCounts, PlannedSize
from jaxcara.model.basis import Basis
from jaxcara.model.data import TrialData
from jaxcara.model.parameters import Layout, Parameters
from jaxcara.model.patient import Patient
from jaxcara.model.truth import Truth
from jaxcara.monitoring.monitor import Monitor, checked_monitor
from jaxcara.monitoring.stopping_rule import StoppingRule
from jaxcara.targets.target import Target
from jaxcara.tracing.live import is_ours
from jaxcara.tracing.pytrees import Module, is_traced, overrides

# What a procedure remembers from one patient to the next. A subclass need not declare its type.
State = TypeVar("State", default=Any)

# A subclass may replace these, and still give every patient its parent's probabilities.
_ASIDE_FROM_ALLOCATION = ("check", "has_large_state", "is_local", "measures", "state_from_counts")


class Choice(NamedTuple, Generic[State]):
    """A procedure's answer for one patient.

    Attributes:
        probabilities: One for each arm, summing to one.
        state: The procedure's state from here on.
        converged: False if the probabilities are a fallback, because a solve failed.
    """

    probabilities: Array
    state: State
    converged: Array | bool = True


class AdaptiveSettings(NamedTuple):
    """The settings of `Adaptive`. The defaults describe a procedure that has none of them."""

    burn_in: int = 0
    burn_in_scope: str = "trial"
    floor: Numbers | None = None
    cohort: int | None = None


class Procedure(Module, abc.ABC, Generic[State]):
    """A way to assign patients to arms. A subclass is a frozen dataclass, with traced numbers.

    Every method is given `data`, the counts and moments known so far. The state is for whatever
    else the procedure remembers: a pytree of arrays that keeps its shapes and types.

    Any procedure takes `monitoring`, one of `jc.monitors`. An arm that has left is false in
    `data.active`, and whatever probability it is given goes to the others in proportion.

    Example:
        >>> class FavourFirst(jc.procedures.Procedure):
        ...     p: float
        ...     def choose(self, state, data, stratum):
        ...         return jc.procedures.Choice(jnp.array([self.p, 1 - self.p]), state)
        >>> result = jc.simulate(FavourFirst(0.7), jc.Scenario([[1, 0]]), patients=200)
        >>> result.allocation_mean.round(2)
        array([[0.7, 0.3]])
    """

    # Whether the state stores every response. If so, `data.capacity` says how many can come.
    keeps_responses: ClassVar[bool] = False
    # A subclass may set this, but it has no effect: the engine measures the state's size.
    has_large_state: ClassVar[bool] = False
    # Whether it reads only margins or the patient's own stratum, and so can take far more strata.
    is_local: ClassVar[bool] = False
    _reads_responses: ClassVar[bool] = True
    _traced_methods = (
        "start",
        "choose",
        "lean",
        "record_assignment",
        "record_response",
        "choose_for_patient",
        "record_patient_assignment",
        "record_patient_response",
        "record_cohort",
        "record_drop",
        "measures",
        "state_from_counts",
    )

    monitoring: Monitor | None = dataclasses.field(default=None, kw_only=True)

    @property
    def records_responses(self) -> bool:
        """Whether it must be given each response in turn, and not just the tables."""
        return (
            type(self).record_response is not Procedure.record_response
            or type(self).record_patient_response is not Procedure.record_patient_response
        )

    @property
    def ignores_responses(self) -> bool:
        """Whether it is known to read no response. That is never known of a user's subclass."""
        return is_ours(type(self)) and not self._reads_responses

    @property
    def ignores_cells(self) -> bool:
        """Whether it is known to read no table of the data, not even of the patients assigned."""
        return False

    def check(self, params: Parameters) -> None:
        """Raise an `InputError` if a setting does not fit the trial. Nothing here is traced."""

    def for_trial(self, params: Parameters) -> "Procedure":
        """Check it against a trial, and return it with covariates' names turned into positions."""
        if params.layout.strata > checks.MAX_JOINT_STRATA and not self.is_local:
            raise InputError(
                f"this design reads every stratum for each patient, so it takes up to "
                f"{checks.MAX_JOINT_STRATA:,} strata, not {params.layout.strata:,}. Blocks and "
                f"minimization take {checks.MAX_STRATA:,}."
            )
        if self.records_responses:
            params.layout.response_model.need_complete_responses(
                "this procedure learns from each complete response, which a censored time is not. "
                "For survival times, use a biased coin or Thompson's rule."
            )
        if self.monitoring is not None:
            checked_monitor(self.monitoring)
        self.check(params)
        return self

    def for_size(self, patients: int) -> "Procedure":
        """Return it with the trial's planned size in place, if it needs that and lacks it."""
        monitor = self.monitoring
        return self if monitor is None else self.replace(monitoring=monitor.for_size(patients))

    def opening(self, layout: Layout) -> int:
        """The number of patients that it takes to complete the burn-in."""
        return 0

    def earlier_form(self, layout: Layout) -> "tuple[Procedure, str] | None":
        """If a default has changed since a release: the design as it was, and its setting."""
        return None

    def start(self, data: TrialData) -> Any:
        """Return the state before the first patient. The default is an empty one."""
        return ()

    @abc.abstractmethod
    def choose(self, state: State, data: TrialData, stratum: Array) -> Choice[State]:
        """Give the probabilities for the next patient, who is in `stratum`."""

    def record_assignment(self, state: State, data: TrialData, stratum: Array, arm: Array) -> State:
        """Return the state after an assignment, which `data` already counts."""
        return state

    def record_response(
        self, state: State, data: TrialData, stratum: Array, arm: Array, response: Array
    ) -> State:
        """Return the state after a response, which `data` already holds."""
        return state

    # The engine calls the next three methods. Each passes on the patient's stratum alone, so
    # override one only for a procedure that reads more of the patient than that.

    def choose_for_patient(self, state: State, data: TrialData, patient: Patient) -> Choice[State]:
        """`choose`, given all that is known of the patient."""
        return self.choose(state, data, patient.stratum)

    def record_patient_assignment(
        self, state: State, data: TrialData, patient: Patient, arm: Array
    ) -> State:
        """`record_assignment`, given all that is known of the patient."""
        return self.record_assignment(state, data, patient.stratum, arm)

    def record_patient_response(
        self, state: State, data: TrialData, patient: Patient, arm: Array, response: Array
    ) -> State:
        """`record_response`, given all that is known of the patient."""
        return self.record_response(state, data, patient.stratum, arm, response)

    def record_cohort(self, state: State, data: TrialData) -> State:
        """Return the state at the start of a cohort, once `data` holds the responses so far."""
        return state

    def record_drop(self, state: State, data: TrialData) -> State:
        """Return the state after arms have left, which `data.active` already shows."""
        return state

    def state_from_counts(self, data: TrialData) -> State | None:
        """Rebuild a changing state from one stratum's counts, for exact results, or return None."""
        return None

    def measures(self, state: State) -> dict[str, Array]:
        """The numbers from the final state that a simulation should report, by name."""
        return {}

    def aim(self) -> Target | None:
        """The target that the shares tend to, if the procedure has one."""
        return None

    # The rest of the library asks the following of a procedure, and does not test its class. The
    # underscores keep these names clear of the fields of users' subclasses.

    @property
    def _cohort_size(self) -> int | None:
        """The patients between deliveries of responses. Any subclass may have a field `cohort`."""
        return getattr(self, "cohort", None)

    @property
    def _adaptive_settings(self) -> AdaptiveSettings:
        return AdaptiveSettings()

    @property
    def _is_complete_randomization(self) -> bool:
        return False

    @property
    def _is_equal_randomization(self) -> bool:
        """Whether it is our complete randomization, with no ratio and nothing overridden."""
        return False

    @property
    def _working_model(self) -> Basis | None:
        """The regressors of the model by which its estimates of the effects are to be judged."""
        return None

    @property
    def _further_descriptions(self) -> tuple[str, ...]:
        """Templates of the sentences that follow `_description` in a report."""
        return ()

    def _prior_or(self, default: Rows) -> Rows | None:
        """Its Bayesian prior, which may be the response's `default`. None if it uses no prior."""
        return None

    def _current_estimates(self, data: TrialData) -> Parameters | None:
        """The parameters at which it solves its target, if it estimates any."""
        return None


def sized(design: Procedure, truth: Truth, patients: int | None) -> Procedure:
    """The design with the trial's size in place. In a survival trial, looks count events."""
    if truth.course is not None:
        design = with_events(design, truth.course.events, patients)
    return design if patients is None else design.for_size(patients)


def with_events(design: Procedure, events: int | None, patients: int | None) -> Procedure:
    monitor = design.monitoring
    if monitor is not None and not monitor.is_sized:
        if events is None:
            raise InputError(
                "these looks are parts of the trial's events, so give events, or give the looks "
                "as numbers of events."
            )
        design = design.replace(monitoring=(monitor := monitor.resized(int(events))))
    last = events if monitor is None else monitor.looks[-1]
    if events is not None and last != events:
        raise InputError(
            f"the last look is at {last:,.0f} events, but the trial ends at {events:,}. Looks "
            "like [0.5, 1] follow the events."
        )
    if last is not None and patients is not None and last > patients:
        raise InputError(f"{last:,.0f} events can never be reached with {patients:,} patients.")
    return design


def allocates_as_ours(design: Procedure) -> bool:
    """Whether a formula for one of our procedures holds of it, though it may be a subclass."""
    return not overrides(design, but=_ASIDE_FROM_ALLOCATION)


def known_aim(design: Procedure) -> Target | None:
    """Its target, unless it only inherits one from a class that allocates in another way."""
    return design.aim() if overrides(design, "aim") or allocates_as_ours(design) else None


def outline_of(
    design: Procedure, layout: Layout, patients: int, missing: Any = None
) -> ExpectedCounts:
    """With equally common strata. To choose a test, take `planned_outline` or `real_outline`."""
    target = known_aim(design)
    shares = None if target is None else target.fixed_shares(layout)
    return ExpectedCounts(
        layout, patients, shares, 1.0 if missing is None else 1 - float(missing.max())
    )


def planned_outline(
    design: Procedure, truths: Truth | Sequence[Truth], patients: int
) -> ExpectedCounts:
    """What a trial's tests are chosen by. For several scenarios, it has their smallest cells.

    A test cannot be chosen by traced prevalences, so those count as equal.
    """
    truths = [truths] if isinstance(truths, Truth) else truths
    losses = [truth.missing for truth in truths if truth.missing is not None]
    given = (truth.params.prevalence for truth in truths)
    shares = (np.asarray(each) for each in given if not is_traced(each))
    prevalence = min(shares, key=lambda each: each[each > 0].min(), default=None)
    layout, missing = truths[0].params.layout, np.array(losses) if losses else None
    return outline_of(design, layout, patients, missing)._replace(prevalence=prevalence)


def planned_size(design: Procedure, truth: Truth, patients: int) -> PlannedSize:
    """`planned_outline` as far as Wald's test needs it, where design and truth may be traced."""
    params, target = truth.params, known_aim(design)
    shares = jnp.full(params.layout.arms, 1 / params.layout.arms)
    if target is not None and type(target).fixed_shares is not Target.fixed_shares:
        shares = target.solve(params, target.neutral(params.layout)).allocation
    responses = patients * (1 if truth.missing is None else 1 - truth.missing.max())
    if design.monitoring is not None:
        responses = design.monitoring.looks[0]
    prevalence = jnp.asarray(params.prevalence)
    return PlannedSize(responses * shares.min(), shares.max() / shares.min(), prevalence)


def stopping_rule_of(
    design: Procedure, analysis: Any, expected_counts: ExpectedCounts, alpha: float
) -> StoppingRule | None:
    """The design's monitor at work, if it has one."""
    monitor = design.monitoring
    return None if monitor is None else StoppingRule.of(monitor, analysis, expected_counts, alpha)


def checked_procedure(design: object) -> Procedure:
    if not isinstance(design, Procedure):
        found = design.__name__ if isinstance(design, type) else type(design).__name__
        raise InputError(
            "design must be a procedure, such as jc.procedures.BiasedCoin(target, rule) or "
            f"jc.procedures.Complete(), not {found}."
        )
    return design


def checked_scope(by: object, name: str = "by") -> str:
    return checks.one_of(f"value of {name}", by, ("stratum", "trial"))


def in_scope(table: Array, stratum: Array, by: str) -> Array:
    """The stratum's row, or the sum of all rows."""
    return table[stratum] if by == "stratum" else table.sum(axis=0)
