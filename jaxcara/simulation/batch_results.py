"""What the results of a prior and of a grid have in common."""

from collections.abc import Iterator, Mapping

from jaxcara.model.scenario import Scenario
from jaxcara.simulation.burn_in import burn_in_notes
from jaxcara.simulation.cautions import failure_notes, look_notes
from jaxcara.simulation.moments import Measure
from jaxcara.simulation.options import RunOptions
from jaxcara.simulation.own_metrics import undefined_notes
from jaxcara.simulation.results import Simulation
from jaxcara.spec.trial_spec import TrialSpec

# A batch lists each trial's truth and number. It takes this many at a time, to bound its memory.
ROUND = 2**20


def labelled(
    scenario: Scenario, spec: TrialSpec, options: RunOptions, measures: Mapping[str, Measure]
) -> Simulation:
    """The measures of trials in several truths, of which `scenario` is one.

    It serves to label and to count them. What it says of its power or its null does not hold.
    """
    return Simulation(
        scenario,
        spec.patients,
        options.trials,
        options.seed,
        spec.alpha,
        None,
        measures,
        analysis=spec.analysis,
        monitoring=spec.monitor,
        metrics=tuple(options.metrics or ()),
    )


def batch_notes(result: Simulation, spec: TrialSpec) -> Iterator[str]:
    """Those warnings of `simulate` that do not depend on one truth's means."""
    yield from look_notes(spec)
    yield from burn_in_notes(spec.design, spec.truth.params, spec.patients)
    yield from undefined_notes(
        {name: result[name].trials for name in result.metrics}, result.trials
    )
    yield from failure_notes(result, spec)
