"""Simulate a design and summarize its trials."""

import dataclasses
import os
from collections.abc import Callable, Collection, Iterable

from jaxcara.engine.exactness import wants_exact
from jaxcara.errors import warn_of
from jaxcara.inference.method import Method
from jaxcara.model.scenario import Scenario, checked_scenario
from jaxcara.procedures.procedure import Procedure, checked_procedure
from jaxcara.simulation.burn_in import burn_in_notes
from jaxcara.simulation.cautions import cautions, look_notes
from jaxcara.simulation.exact import exact_results
from jaxcara.simulation.monte_carlo import simulated_results
from jaxcara.simulation.options import RunOptions
from jaxcara.simulation.own_metrics import OwnMetrics, undefined_notes
from jaxcara.simulation.results import Simulation
from jaxcara.spec.trial_spec import TrialSpec


def simulate(
    design: Procedure,
    scenario: Scenario,
    *,
    patients: int,
    trials: int = 1000,
    seed: int = 0,
    alpha: float = 0.05,
    analysis: Method | None = None,
    track: Iterable[int] = (),
    keep_trials: bool | Collection[str] = True,
    save: str | os.PathLike[str] | None = None,
    precision: str = "float64",
    chunk_size: int | None = None,
    threads: int | None = None,
    progress: Callable[[int], None] | None = None,
    exact: bool = False,
    metrics: OwnMetrics | None = None,
    adjusted: bool = False,
) -> Simulation:
    """Simulate trials of a design, on every core, device and host that JAX has.

    Trial i depends on `seed` and i alone, and designs run with one seed see the same patients.

    Args:
        design: One of `jc.procedures`.
        scenario: The truth to simulate.
        patients: The patients in each trial, or their maximum if the design has a monitor.
        trials: The number of trials.
        seed: A whole number from 0.
        alpha: The level of the test.
        analysis: One of `jc.analyses`. The default is `Automatic()`.
        track: Numbers of patients after which to measure the trial, for the `path_` measures.
        keep_trials: Whether to keep each trial's values, or the names of the measures to keep.
            Without them, memory does not grow.
        save: A file that keeps the progress. The same call goes on from it after a kill, or with
            more `trials`, to the result that one run would give.
        precision: "float64", or "float32" for the trials themselves. Summaries stay in float64.
        chunk_size: The trials in one batch on one device, taken in eights. It affects only speed
            and memory.
        threads: The batches run at once. The default is the number of cores.
        progress: Called now and then with the number of trials finished.
        exact: Whether to sum over every possible trial, with no Monte Carlo error. That needs two
            arms, a binary response, no covariates, up to 500 patients, and a procedure that
            depends on the counts alone. It keeps the statistic, or the measures that you name.
        metrics: Further measures by name, each a JAX `function(trial, truth)` that gives a number
            or an array. `trial` has the final `data`, whether it `rejects`, and by arm its `wins`
            and estimated `effect`. `truth` has the scenario's `Parameters`.
        adjusted: Whether to measure the estimates of `jc.analyze(..., adjusted=True)` too. Where
            those are simulated, a table of 64,000 further trials for each arm stands in for that.

    Example:
        >>> scenario = jc.Scenario(mean={"new": 0.7, "control": 0.5}, response="binary")
        >>> result = jc.simulate(jc.procedures.Complete(), scenario, patients=200, trials=2000)
        >>> round(result.rejection_rate, 1), round(result.mean_response, 2)
        (0.8, 0.6)
    """
    design, scenario = checked_procedure(design), checked_scenario(scenario)
    spec = TrialSpec.of(design, scenario.truth, patients, analysis, alpha)
    options = RunOptions(
        trials,
        seed,
        track,
        keep_trials,
        save,
        precision,
        chunk_size,
        threads,
        progress,
        exact,
        metrics=metrics,
        adjusted=adjusted,
    )
    result = evaluate(spec, scenario, options)
    warn_of(result.warnings)
    return result


def evaluate(spec: TrialSpec, scenario: Scenario, options: RunOptions) -> Simulation:
    """A trial's operating characteristics. Its warnings are in the result, and are not raised.

    `scenario` is the one from which `spec` was made. It gives the result its labels.
    """
    options = options.checked(spec.patients)
    if spec.truth is not scenario.truth:
        scenario = scenario.with_truth(spec.truth)
    stopping_rule = spec.worked_out().stopping_rule
    notes = *look_notes(spec), *burn_in_notes(spec.design, spec.truth.params, spec.patients)
    is_exact = wants_exact(options.exact, spec, 0)
    result = dataclasses.replace(
        (exact_results if is_exact else simulated_results)(spec, scenario, options),
        analysis=spec.analysis,
        withheld=spec.withheld,
        monitoring=spec.monitor,
        boundaries=stopping_rule.boundaries if stopping_rule else None,
        metrics=tuple(options.metrics or ()),
    )
    defined = {name: result[name].trials for name in result.metrics}
    notes += tuple(undefined_notes(defined, result.trials))
    return dataclasses.replace(result, warnings=(*notes, *result.warnings, *cautions(result, spec)))
