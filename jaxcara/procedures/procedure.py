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
from collections.abc import Callable
from typing import Any, ClassVar, Generic, NamedTuple

from jax import Array
from typing_extensions import TypeVar

from jaxcara import checks
from jaxcara.errors import InputError
from jaxcara.hints import Ints, Rows
from jaxcara.model.basis import Basis
from jaxcara.model.data import TrialData
from jaxcara.model.parameters import Layout, Parameters
from jaxcara.model.patient import Patient
from jaxcara.monitoring.monitor import Monitor, checked_monitor
from jaxcara.targets.floors import Floor
from jaxcara.targets.target import Target
from jaxcara.tracing.live import is_ours
from jaxcara.tracing.pytrees import Module, overrides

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
    floor: Floor = None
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
                "this procedure learns from each complete response, so it cannot use censored "
                "times. For survival times, use a biased coin or Thompson's rule."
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

    def _for_layout(self, layout: Layout) -> "Procedure":
        """The procedure that the engine runs for it, given the covariates that it uses.

        This is the part of `for_trial` that reads no number, and so works on a traced design too.
        """
        return self

    def _ready_to_train(self) -> "Procedure":
        """Return it with a starting value for any weights that are still to be learned."""
        return self

    def _covariate_names(self, layout: Layout) -> list[str] | None:
        """The covariates that it uses, or None if that is not known or is in its description."""
        return None

    def _own_view(self, params: Parameters) -> "OwnView":
        """How it sees a trial, which is with fewer strata if it uses only some covariates."""
        return OwnView(self, params, slice(None))

    def _start_for(self, data: TrialData, every_patient: Callable[[], Patient]) -> State:
        """`start`. A design that keeps a number for each patient may ask for all of them now."""
        state: State = self.start(data)
        return state

    @property
    def _leans_by(self) -> tuple[int, ...]:
        """The continuous covariates by which its long-run shares can differ."""
        return ()

    @property
    def _patient_target(self) -> tuple[Target, int] | None:
        """A target whose rows are patients in place of strata, and how many it is solved for."""
        return None

    @property
    def _has_own_measures(self) -> bool:
        return type(self).measures is not Procedure.measures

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

    def _current_estimates(self, state: State, data: TrialData) -> Parameters | None:
        """The parameters at which it solves its target, given the state that `choose` returned."""
        return None

    @property
    def _fits_responses(self) -> bool:
        """Whether it records a likelihood's own responses. Other procedures get the utilities."""
        return False


class OwnView(NamedTuple):
    """A design, the parameters of the strata that it sees, and each real stratum's row in those."""

    design: Procedure
    params: Parameters
    rows: Ints | slice


def allocates_as_ours(design: Procedure) -> bool:
    """Whether a formula for one of our procedures holds of it, though it may be a subclass."""
    return not overrides(design, but=_ASIDE_FROM_ALLOCATION)


def known_aim(design: Procedure) -> Target | None:
    """Its target, unless it only inherits one from a class that allocates in another way."""
    return design.aim() if overrides(design, "aim") or allocates_as_ours(design) else None


def checked_procedure(design: object) -> Procedure:
    if not isinstance(design, Procedure):
        found = design.__name__ if isinstance(design, type) else type(design).__name__
        raise InputError(
            "design must be a procedure, such as jc.procedures.BiasedCoin(target, rule) or "
            f"jc.procedures.Complete(), not {found}."
        )
    return design


def checked_scope(by: object, name: str = "by") -> str:
    """Check a setting that says whether something is done in each stratum or in the whole trial."""
    return checks.one_of(f"value of {name}", by, ("stratum", "trial"))


def in_scope(table: Array, stratum: Array, by: object) -> Array:
    """The stratum's row, or the sum of all rows."""
    return table[stratum] if by == "stratum" else table.sum(axis=0)
