"""A trial so long that its estimates have converged, and the target that a design then has."""

from jax import Array

from jaxcara.errors import InputError
from jaxcara.model.data import TrialData
from jaxcara.model.parameters import Parameters
from jaxcara.procedures.adaptive import Estimating
from jaxcara.procedures.model_coin import ModelCoin
from jaxcara.procedures.procedure import Procedure, known_aim
from jaxcara.targets.target import Target
from jaxcara.tracing.extremes import sound_extremes

# The theory treats an arm with a smaller share than this as never given.
NEGLIGIBLE_SHARE = 1e-5
# The number of patients that stands for infinitely many.
ENDLESS = 1e14


def aim_of(design: Procedure) -> Target:
    """Return the design's target, or raise an `InputError` that says why it is not known."""
    target = known_aim(design)
    if design._patient_target is not None:
        raise InputError(
            "the design's shares depend on continuous covariates, so it has no target for a "
            "stratum. Solve its target in scenario.reference_patients(), or simulate it."
        )
    if target is None and design.aim() is not None:
        raise InputError(
            f"{type(design).__name__} does not allocate as its parent class does, so its long-run "
            "shares are not known. Simulate it, or write its own method aim."
        )
    if target is None:
        raise InputError("the design has no target, so its long-run shares are not known.")
    return target


def endless_data(params: Parameters, allocation: Array) -> TrialData:
    """Return the data of a trial so long that its moments are the scenario's."""
    counts = ENDLESS * params.prevalence[:, None] * allocation.clip(NEGLIGIBLE_SHARE / 10)
    squares = (counts - 1).clip(0) * params.variance
    data = TrialData(counts, counts, params.mean, squares, params.cost, params.grid, params.layout)
    return params.layout.response_model.expected_data(data, params)


@sound_extremes
def estimated_target(
    design: Estimating | ModelCoin, params: Parameters, allocation: Array
) -> Array:
    """Return the target at the design's own estimates, after an endless trial with these shares."""
    if isinstance(design, ModelCoin):
        return aim_of(design)(design.limiting_estimates(params, allocation))
    return aim_of(design)(design.estimates(endless_data(params, allocation), smoothed=False))
