"""`PowerModel`: the power of a trial at a size, and the size at which it has a power.

A power model is built once from a design, a scenario, an analysis and alpha. It then answers three
questions, and the caller need not know whether a formula or a simulation answers them:

- `power(patients)` is the power at a given size.
- `size(goal)` is the smallest size that has a given power.
- `plan(goal)` is the whole trial at that size, with all that the `size` command shows of it.

`power.choose_power_model` picks the kind that fits a trial:

| kind | for | method |
|---|---|---|
| `FixedSampleFormula` | one test, and a design with a target | the test's distribution |
| `GroupSequentialFormula` | two arms under alpha spending | Z as a Brownian motion |
| `EventDrivenPower` | survival times | Schoenfeld's formula, or simulation |
| `SimulatedPower` | anything else | 10,000 trials with a fixed seed |

A model does not change once it is built, so the questions can be asked in any order. It gives no
warnings itself: it returns notes, and the public function or the command warns of them. To add a
kind, subclass `PowerModel` in a new file, and return it from `choose_power_model`.

Example:
    >>> from jaxcara.sizing.power import power_model
    >>> design = jc.procedures.Complete(monitoring=jc.monitors.Spending(2))
    >>> model = power_model(design, jc.Scenario([[0.5, 0]]), jc.analyses.Wald(), alpha=0.05)
    >>> type(model).__name__, round(model.power(100).power, 2)
    ('GroupSequentialFormula', 0.7)
    >>> trial = model.plan(0.9)
    >>> trial.patients, trial.design.monitoring.looks, round(trial.expected_sizes.in_scenario)
    (171, array([ 86., 171.]), 149)
"""

import abc
from typing import ClassVar, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxcara.errors import InputError
from jaxcara.hints import Floats, Values
from jaxcara.inference.automatic import checked_analysis
from jaxcara.inference.method import Method
from jaxcara.model.parameters import Parameters
from jaxcara.model.scenario import Scenario, truth_of
from jaxcara.model.truth import Truth
from jaxcara.monitoring.claims import Claims
from jaxcara.monitoring.monitor import Monitor
from jaxcara.procedures.procedure import Procedure
from jaxcara.sizing.noncentrality import Noncentrality, Population, noncentrality
from jaxcara.sizing.rejection import large_sample_power
from jaxcara.spec.trial_spec import TrialSpec
from jaxcara.theory.limits import left_out
from jaxcara.tracing.compiling import run_once


class NoSize(InputError):
    """The input is valid, but no trial has the power that was asked for."""


class PowerEstimate(NamedTuple):
    """The power at one size, and the patients whom the trial expects to enrol before it stops."""

    power: float
    expected_size: float
    is_simulated: bool = False


class SampleSize(NamedTuple):
    """The patients that give a power, and the cautions that apply at that size."""

    patients: int
    notes: list[str]


class SurvivalSize(NamedTuple):
    """The events that give a power, the patients who give those, and the expected time it takes."""

    events: int
    patients: int
    duration: float


class ExpectedSizes(NamedTuple):
    """The patients whom a trial with interim looks expects to enrol."""

    in_scenario: float
    in_null: float


class ArmPowers(NamedTuple):
    """For each arm against the reference: its power at the trial's size, and the size it needs."""

    comparisons: str | None
    powers: Floats
    patients: list[int | None]


class SizedTrial(NamedTuple):
    """The smallest trial that has a power. Its design and scenario are ready to be simulated.

    Attributes:
        effects: How far each arm is from the edge of the null. It is positive for a better arm.
        expected_sizes: For a trial with interim looks.
        arm_powers: For several arms, where a formula gives each arm's own power.
        ending: For a trial that ends by its events or its duration.
    """

    patients: int
    design: Procedure
    scenario: Scenario
    analysis: Method
    effects: Values
    is_simulated: bool
    expected_sizes: ExpectedSizes | None = None
    arm_powers: ArmPowers | None = None
    ending: SurvivalSize | None = None


class PowerModel(abc.ABC):
    """The power of one design in one scenario, as a function of the trial's size.

    Attributes:
        has_formula: False if every power is simulated.
        design_notes: Cautions about the design that apply at any size.
    """

    # Whether the power is a JAX function of the shares, so that `tune` can follow its gradient.
    is_differentiable: ClassVar[bool] = False

    has_formula: bool = True
    design_notes: tuple[str, ...] = ()

    def __init__(
        self,
        design: Procedure,
        scenario: Scenario | Parameters,
        analysis: Method | None,
        alpha: float,
    ) -> None:
        self._scenario, self._truth = scenario, truth_of(scenario)
        self._design = design.for_trial(self._truth.params)
        self._analysis, self._alpha = checked_analysis(analysis), alpha

    @abc.abstractmethod
    def analysis(self, patients: int) -> Method:
        """The test that a trial of this size would run."""

    @abc.abstractmethod
    def power(self, patients: int) -> PowerEstimate:
        """The power of that test, with the design's looks as they were given."""

    @abc.abstractmethod
    def size(self, goal: float) -> SampleSize:
        """The fewest patients that give a power of `goal`. If none do, it raises `NoSize`."""

    @abc.abstractmethod
    def plan(self, goal: float) -> SizedTrial:
        """The smallest trial that has a power of `goal`. If none has, it raises `NoSize`."""

    @property
    def notes(self) -> list[str]:
        """The cautions that apply at any size."""
        omitted = left_out(self._scenario, "missing responses") if self.has_formula else []
        return [*self.design_notes, *omitted]

    def notes_at(self, patients: int) -> list[str]:
        """The further cautions that apply at this size."""
        return []

    def _spec(self, design: Procedure, patients: int) -> TrialSpec:
        """The set-up of the model's trial with this design, whose looks must fit the size."""
        return TrialSpec(design, self._truth, patients, self._analysis, self._alpha)

    # The frontier compares allocations that no design aims at, so it builds no model. It calls the
    # next two methods on the class that suits the scenario.

    @staticmethod
    def scenario_at(scenario: Scenario | Parameters, patients: int) -> Scenario | Parameters:
        """The scenario with the parameters that a trial of this size would estimate."""
        return scenario

    @staticmethod
    def powers_at_shares(
        analysis: Method, allocations: Floats, truth: Truth, patients: int, alpha: float
    ) -> Floats:
        """The large-sample power of one final test, at each of several fixed allocations."""
        stacked = run_once(_noncentralities, analysis, allocations, Population.of(truth))
        each = map(Noncentrality._make, zip(*stacked, strict=True))
        return np.nan_to_num([large_sample_power(analysis, one, patients, alpha) for one in each])


def _noncentralities(analysis: Method, allocations: Array, population: Population) -> Noncentrality:
    return jax.vmap(noncentrality, (None, 0, None))(analysis, allocations, population)


def check_detectable(analysis: Method, effects: Values, compared: str) -> None:
    """Refuse effects that the test cannot find at any size. `compared` names what it compares."""
    if not effects.any():
        why = "equal" if analysis.margin is None else "just the margin apart"
        raise NoSize(f"the arms' {compared} are {why}, so no trial has that power.")
    if analysis.sides == 1 and not (effects > 0).any():
        raise NoSize("the test is one-sided, and the effect is on its other side.")


def check_can_win(analysis: Method, truth: Truth, monitor: Monitor | None) -> None:
    """Refuse a scenario whose arms differ, but not in a way that this monitor looks for."""
    claims = Claims.of(analysis, truth, monitor)
    if not claims.favoured.any():
        tie = "the best arms tie" if claims.is_partial_null else "no arm beats the reference"
        raise NoSize(f"{tie}, so every win is an error and no trial has that power.")
