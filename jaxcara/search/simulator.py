"""The simulations of a search, which differ only in the design and the scenario."""

import dataclasses
from collections.abc import Collection

from jaxcara.engine.recursion import Outcomes
from jaxcara.inference.method import Method
from jaxcara.model.prior import Prior
from jaxcara.model.scenario import Scenario
from jaxcara.procedures.procedure import Procedure
from jaxcara.simulation.options import RunOptions
from jaxcara.simulation.over_prior import PriorSimulation, over_prior
from jaxcara.simulation.own_metrics import OwnMetrics
from jaxcara.simulation.results import Simulation
from jaxcara.simulation.simulate import evaluate
from jaxcara.sizing.simulated import search_seed
from jaxcara.spec.trial_spec import TrialSpec


@dataclasses.dataclass(frozen=True)
class Simulator:
    """Call it to simulate a design in a scenario, with no warnings.

    Every call takes the same seed, so that two designs meet the same patients and their
    difference has little noise. The fields are those of `TrialSpec` and `RunOptions`.
    """

    patients: int
    alpha: float
    analysis: Method
    trials: int
    seed: int
    keep_trials: bool | Collection[str] = False
    exact: bool = False
    recursions: dict[Procedure | None, Outcomes] | None = None
    metrics: OwnMetrics | None = None

    def __call__(self, design: Procedure, scenario: Scenario) -> Simulation:
        spec = TrialSpec.of(design, scenario.truth, self.patients, self.analysis, self.alpha)
        options = RunOptions(
            self.trials,
            self.seed,
            keep_trials=self.keep_trials,
            exact=self.exact,
            recursions=self.recursions,
            metrics=self.metrics,
        )
        return evaluate(spec, scenario, options)

    def over(self, design: Procedure, prior: Prior) -> PriorSimulation:
        """Simulate it over a prior."""
        options = RunOptions(self.trials, self.seed, metrics=self.metrics)
        return over_prior(design, prior, self.patients, self.analysis, self.alpha, options)

    def at_critical_value(self, value: float) -> "Simulator":
        return dataclasses.replace(self, analysis=self.analysis.replace(critical_value=value))

    def for_search(self, stage: int = 0) -> "Simulator":
        """It has other trials than this one, which can then confirm what the search finds."""
        return dataclasses.replace(self, seed=search_seed(self.seed, stage))

    def keeping_statistics(self) -> "Simulator":
        """Its results keep each trial's test statistic."""
        return dataclasses.replace(self, keep_trials=["statistic"])
