"""A design's target at the true parameters, which results show beside the shares."""

import numpy as np

from jaxcara.errors import InputError, SolveError
from jaxcara.hints import Floats
from jaxcara.model.parameters import Parameters
from jaxcara.procedures.procedure import Procedure
from jaxcara.targets.planning import Infeasible, is_finite_nearby, raise_failure, solved_on_host


def true_target(
    design: Procedure, truth: Parameters, patients: int
) -> tuple[Floats | None, list[str]]:
    """The target, if any, and warnings. A criterion that is not finite even nearby is refused."""
    target = design.aim()
    if target is None:
        return None, []
    as_estimated = np.where(truth.populated, truth.prevalence, 0.5 / patients)
    params = truth.replace(prevalence=as_estimated)
    solution, notes = solved_on_host(target, params)
    try:
        raise_failure(solution, target, params)
    except (SolveError, Infeasible) as error:
        return None, [f"The target at the true parameters was not found: {error}"]
    except InputError:
        if not is_finite_nearby(target, params):
            raise
        return None, [
            "The target is undefined at the true parameters, so no true target is shown. It is "
            "defined at estimates near them, which the simulated trials follow."
        ]
    return np.asarray(solution.allocation), notes
