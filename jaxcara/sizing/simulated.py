"""Power by simulation, for any design, monitor and analysis."""

from jaxcara.inference.method import Method
from jaxcara.model.parameters import Parameters
from jaxcara.model.scenario import Scenario, checked_scenario
from jaxcara.procedures.complete import Complete
from jaxcara.procedures.procedure import Procedure
from jaxcara.simulation.options import RunOptions
from jaxcara.simulation.results import Simulation
from jaxcara.simulation.simulate import evaluate
from jaxcara.sizing.power_model import PowerEstimate
from jaxcara.sizing.rescaling import RescalingModel
from jaxcara.spec.trial_spec import TrialSpec

TRIALS = 10_000


class SimulatedPower(RescalingModel):
    """Every size is simulated with the same seed, so that the power is nearly monotone in it."""

    has_formula = False

    def __init__(
        self,
        design: Procedure,
        scenario: Scenario | Parameters,
        analysis: Method | None,
        alpha: float,
    ) -> None:
        self._simulated = checked_scenario(scenario)
        super().__init__(design, scenario, analysis, alpha)

    def _stand_in(self) -> Procedure:
        return Complete()

    def estimate(
        self, design: Procedure, patients: int, null: Scenario | None = None
    ) -> PowerEstimate:
        scenario = null or self._simulated
        return simulated_power(design, scenario, patients, self._analysis, self._alpha)


def simulated(
    design: Procedure, scenario: Scenario, patients: int, analysis: Method, alpha: float
) -> Simulation:
    spec = TrialSpec.of(design, scenario.truth, patients, analysis, alpha)
    return evaluate(spec, scenario, RunOptions(TRIALS, search_seed(0)))


def simulated_power(
    design: Procedure, scenario: Scenario, patients: int, analysis: Method, alpha: float
) -> PowerEstimate:
    result = simulated(design, scenario, patients, analysis, alpha)
    return PowerEstimate(power_in(result), result.enrolled_mean, is_simulated=True)


def power_in(result: Simulation) -> float:
    """The share of right conclusions. In a null it is the level, as in any power function."""
    return result.rejection_rate if result.is_null else result.power or 0.0


def search_seed(seed: int, stage: int = 0) -> int:
    """A search must not see the trials that confirm it, nor a later stage those of an earlier."""
    return seed ^ 0x9E3779B97F4A7C15 ^ stage
