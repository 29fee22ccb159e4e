"""What `tune` was asked, once it has been checked, and what it answers."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxcara.errors import InputError
from jaxcara.hints import Floats
from jaxcara.inference.hypotheses import has_effect, is_on_edge
from jaxcara.inference.method import Method
from jaxcara.model.prior import Prior
from jaxcara.model.scenario import Scenario
from jaxcara.monitoring.claims import Claims
from jaxcara.procedures.procedure import Procedure
from jaxcara.search import partial_nulls
from jaxcara.search.candidates import (
    Aim,
)
from jaxcara.search.formula_search import formulas
from jaxcara.search.settings import Setting, with_values
from jaxcara.search.simulator import Simulator
from jaxcara.simulation.over_prior import PriorSimulation
from jaxcara.simulation.results import Simulation
from jaxcara.simulation.stress import StressTest
from jaxcara.targets.ethics import mean_response

# Of a prior that lists more scenarios, only so many give their own nulls.
_MOST_CENTRES = 8


@dataclasses.dataclass(frozen=True)
class Tuning:
    """A tuned design. The mappings have an entry for each scenario with an effect, or each prior.

    Attributes:
        design: The design with the values in place.
        setting: The name of the first setting.
        value: Its best value.
        power: The power by formula, as in `jc.power`. NaN with no target, looks or survival times.
        mean_response: The expected response of a patient: at the long-run shares, or if the design
            has no target, in the trial.
        simulations: Trials that the search never saw, at the critical value.
        confirmed: Whether the level and every power hold: exactly, or else within the Monte Carlo
            error of fresh trials. None if only the formula was used.
        analysis: The test to run, with its critical value.
        values: The best value of every setting, by name.
        critical_value: The one that holds the level: a chi-square, or with one side a z. With a
            monitor it is None, and the bounds are in `design.monitoring`.
        type_one_error: The highest level at it: over the whole null if the search was exact, and
            otherwise in fresh trials of the nulls, among which are the `partial_nulls`.
        exact_power: The power at it, if the search was exact.
        partial_nulls: As in `Calibration`.
        best_possible: If the search was exact, with up to 100 patients: the best mean response of
            any design with this power, level, critical value, burn-in and floor.
        objective: If you gave an objective, a constraint or a prior, or weights were trained: the
            objective's value, exactly or on fresh trials. The default objective is `benefit`.
        constraints: Each constraint's value, in the scenario in which it is nearest to failing.
        stress_tests: If weights were trained, the design in variants of the first scenario with an
            effect. Each has its `variant` in words, and the measures `power`, `type_one_error`,
            `benefit` and `power_if_equal`.
    """

    design: Procedure
    setting: str
    value: float
    power: dict[str, float]
    mean_response: dict[str, float]
    simulations: dict[str, Simulation | PriorSimulation] = dataclasses.field(repr=False)
    confirmed: bool | None
    warnings: tuple[str, ...]
    analysis: Method | None = None
    values: dict[str, float] = dataclasses.field(default_factory=dict)
    critical_value: float | None = None
    type_one_error: float | None = None
    exact_power: dict[str, float] | None = None
    partial_nulls: dict[str, float] = dataclasses.field(default_factory=dict)
    best_possible: float | None = None
    objective: float | None = None
    constraints: dict[str, float] = dataclasses.field(default_factory=dict)
    stress_tests: list[StressTest] = dataclasses.field(default_factory=list, repr=False)


class Roles(NamedTuple):
    """What each of the scenarios and priors is for.

    Attributes:
        effects: Those that must have the power, and in which the objective counts. If there are
            priors, they are the priors alone.
        examples: Scenarios from which to make nulls. They stand for the `effects`.
        nulls: The given scenarios that are on the edge of the null.
        partial_nulls: Those that are partial nulls.
    """

    effects: dict[str, Scenario | Prior]
    examples: list[Scenario]
    nulls: dict[str, Scenario]
    partial_nulls: dict[str, Scenario]

    @staticmethod
    def of(given: Mapping[str, Scenario | Prior], test: Method, design: Procedure) -> "Roles":
        scenarios = {name: each for name, each in given.items() if isinstance(each, Scenario)}
        priors = {name: each for name, each in given.items() if isinstance(each, Prior)}
        effects: dict[str, Scenario | Prior] = dict(priors)
        if priors:
            examples = [
                s for name, each in priors.items() for s in _examples(name, each, test, design)
            ]
        else:
            effects |= (found := _with_power(scenarios, test, design))
            examples = list(found.values())
        on_edge = {name: each for name, each in scenarios.items() if is_on_edge(test, each.truth)}
        return Roles(
            effects, examples, on_edge, partial_nulls.among(scenarios, test, design.monitoring)
        )

    @property
    def has_priors(self) -> bool:
        return any(isinstance(each, Prior) for each in self.effects.values())


def _can_succeed(scenario: Scenario, test: Method, design: Procedure) -> bool:
    return bool(Claims.of(test, scenario.truth, design.monitoring).favoured.any())


def _with_power(named: dict[str, Scenario], test: Method, design: Procedure) -> dict[str, Scenario]:
    """The scenarios in which a trial can reach a right conclusion."""
    effects = {name: each for name, each in named.items() if has_effect(test, each.truth)}
    if not effects:
        raise InputError("no scenario has an overall effect, so none has any power.")
    found = {name: each for name, each in effects.items() if _can_succeed(each, test, design)}
    if not found:
        raise InputError("in no scenario is one arm better than all others, so none has any power.")
    return found


def _examples(name: str, prior: Prior, test: Method, design: Procedure) -> list[Scenario]:
    """Some of the scenarios that the prior was given, after one that has a power."""
    candidates = (*prior._centres, *prior.scenarios)
    first = next((each for each in candidates if _can_succeed(each, test, design)), None)
    if first is None:
        raise InputError(f"no scenario of the prior {name!r} has an effect, so it has no power.")
    others = prior._centres[:: -(-len(prior._centres) // _MOST_CENTRES)]
    return [first, *(each for each in others if each is not first)]


@dataclasses.dataclass(frozen=True)
class Task:
    """A search.

    Attributes:
        power: The least power, which is 0 if there is no such requirement.
        aim: The objective and the constraints. With none, the search improves the mean response.
        measures: Those that the aim reads.
        is_default: Whether the objective is the average mean response, with no other constraint.
    """

    design: Procedure
    settings: list[Setting]
    roles: Roles
    run: Simulator
    power: float
    has_formula: bool
    aim: Aim | None = None
    measures: frozenset[str] = frozenset()
    is_default: bool = True

    @property
    def scenarios(self) -> list[Scenario]:
        return self.roles.examples

    @property
    def trains(self) -> bool:
        return self.settings[0].is_weight

    def least(self, power: float | Floats) -> Floats:
        """The least value of each entry of a candidate's `attained`."""
        margins = np.zeros(0 if self.aim is None else len(self.aim.scales))
        return np.r_[np.broadcast_to(power, len(self.roles.effects)), margins]

    def outcome(self, values: Sequence[float]) -> Tuning:
        """What the formulas say of these values."""
        design, notes = with_values(self.design, self.settings, values), list[str]()
        powers, responses = dict.fromkeys(self.roles.effects, np.nan), {}
        models = formulas(design, self.scenarios, self.run) if self.has_formula else []
        for name, model in zip(self.roles.effects, models, strict=False):
            powers[name] = model.power(self.run.patients).power
            responses[name] = float(mean_response(model.allocation, model.population.params))  # type: ignore[arg-type]
            notes += model.design_notes
        named = {each.name: value for each, value in zip(self.settings, values, strict=True)}
        first = self.settings[0].name, values[0]
        return Tuning(
            design, *first, powers, responses, {}, None, tuple(notes), self.run.analysis, named
        )

    def refusal(self, powers: Mapping[str, float], values: Mapping[str, float]) -> InputError:
        hardest = min(powers, key=powers.__getitem__)
        where = ", ".join(f"{name} = {value:.4g}" for name, value in values.items())
        where = "the weights that were learned" if self.trains else where
        return InputError(
            f"a power of {self.power:g} cannot be reached with {self.run.patients:,} patients. The "
            f"highest is {np.floor(1000 * powers[hardest]) / 1000:.3f}, in {hardest!r}, at "
            f"{where}. Ask for less, or enrol more."
        )
