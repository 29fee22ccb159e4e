"""A design's results over a grid of scenarios, sizes of effect and sample sizes."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxcara import checks
from jaxcara.errors import InputError, warn_of
from jaxcara.hints import Floats
from jaxcara.inference.method import Method
from jaxcara.model.prior import MAX_SCENARIOS
from jaxcara.model.scenario import Scenario, named_scenarios
from jaxcara.procedures.procedure import Procedure, checked_procedure
from jaxcara.simulation.batch import Batch, Measured, measured
from jaxcara.simulation.batch_results import ROUND, batch_notes, labelled
from jaxcara.simulation.measurer import Measurer
from jaxcara.simulation.moments import Measure, Moments
from jaxcara.simulation.options import RunOptions
from jaxcara.simulation.own_metrics import OwnMetrics
from jaxcara.simulation.results import Simulation, axes_of, labelled_entries
from jaxcara.simulation.trials import Trials

if TYPE_CHECKING:
    import pandas

_MOST_SIZES = 1000
_LARGEST_MULTIPLE = 100


class Point(NamedTuple):
    """One row of a grid: a scenario with its effects multiplied, at one size."""

    scenario: str
    multiple: float
    patients: int
    result: Simulation


def checked_sizes(patients: object) -> list[int]:
    listed = list(patients) if isinstance(patients, Sequence | np.ndarray) else [patients]
    if isinstance(patients, str) or not 0 < len(listed) <= _MOST_SIZES:
        raise InputError(f"patients must be a whole number, or a list of 1 to {_MOST_SIZES:,}.")
    return sorted({checks.whole("patients", each, 1, checks.MAX_PATIENTS) for each in listed})


def checked_multiples(multiples: object) -> list[float]:
    most = _LARGEST_MULTIPLE
    found = np.unique(checks.within("multiples", multiples, -most, most, max_ndim=1))
    if not len(found):
        raise InputError("multiples needs at least one number.")
    return [float(each) + 0.0 for each in found]


def with_effects_times(scenario: Scenario, multiple: float) -> Scenario:
    if multiple == 1:
        return scenario
    scenario.truth.check_movable()
    truth = scenario.truth.with_effects_times(multiple)
    if not truth.is_in_range:
        raise InputError(f"at {multiple:g} times the effects, a mean leaves its range.")
    return scenario.with_truth(truth)


def _with_shares(measurer: Measurer, trials: Trials) -> Measured:
    shares = trials.assigned.sum(1) / trials.enrolled[:, None]
    return measured(measurer, trials) | {"arm_share": shares}


def _measures_by_truth(
    batch: Batch, count: int, options: RunOptions, finished: int
) -> Iterator[dict[str, Measure]]:
    """Run so many truths' trials. Their measures are summed as one table, which is far quicker."""
    moments: dict[int, Moments] = {}
    shapes: dict[int, dict[str, tuple[int, ...]]] = {}
    for first in range(0, count * options.trials, ROUND):
        places = np.arange(first, min(first + ROUND, count * options.trials))
        which, numbers = np.divmod(places, options.trials)
        for rows, block in batch.run(_with_shares, which, numbers, options.seed):
            table = np.hstack([values.reshape(len(rows), -1) for values in block.values()])
            truths, starts = np.unique(which[rows], return_index=True)
            for index, part in zip(truths.tolist(), np.split(table, starts[1:]), strict=True):
                own = Moments.of(part)
                moments[index] = moments[index].merge(own) if index in moments else own
                shapes[index] = {name: values.shape[1:] for name, values in block.items()}
            finished += len(rows)
            if options.progress:
                options.progress(finished)
    for index in range(count):
        yield dict(_split(moments[index].measure(None), shapes[index]))


def _split(table: Measure, shapes: Mapping[str, tuple[int, ...]]) -> Iterator[tuple[str, Measure]]:
    fields: list[Floats] = [table.mean, table.error, table.sd, table.sd_error, table.trials]
    start = 0
    for name, shape in shapes.items():
        own = slice(start, start := start + math.prod(shape))
        mean, error, sd, sd_error, trials = (each[own].reshape(shape)[()] for each in fields)
        yield name, Measure(mean, error, sd, sd_error, trials, None)


def grid_points(
    design: Procedure,
    scenarios: Mapping[str, Scenario],
    multiples: Sequence[float],
    sizes: Sequence[int],
    analysis: Method | None,
    alpha: float,
    options: RunOptions,
) -> tuple[list[Point], list[str]]:
    """Every point, and the warnings. Each size is one batch, as it has its own test and looks."""
    if len(scenarios) * len(multiples) > MAX_SCENARIOS:
        raise InputError(f"a grid can have {MAX_SCENARIOS:,} truths at each size.")
    if len(scenarios) * len(multiples) * len(sizes) * options.trials > checks.MAX_TRIALS:
        raise InputError(f"a grid can have {checks.MAX_TRIALS:,} trials in all.")
    truths = {
        (name, multiple): with_effects_times(scenario, multiple)
        for name, scenario in scenarios.items()
        for multiple in multiples
    }
    points: list[Point] = []
    notes: dict[str, list[Point]] = {}
    for size in sizes:
        listed = [each.truth for each in truths.values()]
        batch = Batch(design, listed, size, analysis, alpha, options.metrics)
        found = _measures_by_truth(batch, len(truths), options, len(points) * options.trials)
        for (key, scenario), spec, measures in zip(truths.items(), batch.specs, found, strict=True):
            points.append(Point(*key, size, labelled(scenario, spec, options, measures)))
            for note in batch_notes(points[-1].result, spec):
                notes.setdefault(note, []).append(points[-1])
    return points, _merged(notes, len(points)) + _inflation(points)


def _where(point: Point) -> str:
    multiple = "" if point.multiple == 1 else f" at {point.multiple:g} times its effects"
    return f"{point.scenario!r}{multiple}, with {point.patients:,} patients"


def _merged(notes: Mapping[str, list[Point]], count: int) -> list[str]:
    """Warnings that differ only in their numbers are given once, for the first point with one."""
    kinds: dict[str, list[tuple[str, Point]]] = {}
    for note, points in notes.items():
        kind = "".join(filter(str.isalpha, note))
        kinds.setdefault(kind, []).extend((note, point) for point in points)
    return [
        f"At {len(found):,} of the grid's {count:,} points, such as {_where(found[0][1])}: "
        f"{found[0][0]}"
        for found in kinds.values()
    ]


def _inflation(points: list[Point]) -> list[str]:
    nulls = [each for each in points if each.result["type_one_error"].trials]
    if not nulls:
        return []
    worst = max(nulls, key=lambda each: each.result["type_one_error"].mean)
    result, rate = worst.result, worst.result["type_one_error"].mean
    if not result.exceeds_level(rate, len(nulls)):
        return []
    return [
        f"The type I error reaches {rate:.4f}, above the level of {result.alpha:g}, in "
        f"{_where(worst)}. Run calibrate."
    ]


def as_frame(points: Sequence[Point]) -> "pandas.DataFrame":
    import pandas

    rows = []
    for point in points:
        row, result = {}, point.result
        for name, measure in result.measures.items():
            if not np.ndim(measure.mean):
                row[name], row[f"{name}_error"] = measure.mean, measure.error
            elif name in result.metrics or not {"stratum", "margin"} & set(axes_of(result, name)):
                for index, labels in labelled_entries(result, name):
                    entry = f"[{', '.join(labels)}]"
                    row[name + entry] = measure.mean[index]
                    row[f"{name}_error{entry}"] = measure.error[index]
        rows.append(row)
    index = pandas.MultiIndex.from_tuples([each[:3] for each in points], names=Point._fields[:3])
    return pandas.DataFrame(rows, index)


def simulate_grid(
    design: Procedure,
    scenarios: Scenario | Sequence[Scenario] | Mapping[str, Scenario],
    *,
    patients: int | Sequence[int],
    multiples: float | Sequence[float] = 1,
    trials: int = 1000,
    seed: int = 0,
    alpha: float = 0.05,
    analysis: Method | None = None,
    metrics: OwnMetrics | None = None,
    progress: Callable[[int], None] | None = None,
) -> "pandas.DataFrame":
    """Simulate a design in many scenarios and at several sizes, as for a power curve.

    Each row has the results that `jc.simulate` gives with the same arguments. All the scenarios of
    one size run as one batch, so even a few trials of each waste no time.

    Args:
        design: One of `jc.procedures`.
        scenarios: One or several.
        patients: One sample size, or several.
        multiples: Each scenario is run with every arm's effect multiplied by each of these, on the
            scale of the mean, the log odds, the log mean or the log hazard. So 0 is a null, and -1
            reverses the effects.
        trials: The trials of each row. The other arguments are those of `jc.simulate`.

    Returns:
        A row for each `scenario`, `multiple` and number of `patients`. The columns have the mean of
        each measure that is not by stratum, and its Monte Carlo error, as in `power` and
        `power_error`. The first are those of `PriorSimulation`, and `arm_share` is over all strata.

    Example:
        >>> design, scenario = jc.procedures.PermutedBlock(2), jc.Scenario([[0.4, 0]])
        >>> table = jc.simulate_grid(design, scenario, patients=[100, 200], multiples=[0.5, 1])
        >>> table["power"].unstack("patients").round(1).values
        array([[0.2, 0.3],
               [0.5, 0.8]])
    """
    sizes = checked_sizes(patients)
    options = RunOptions(trials, seed, metrics=metrics, progress=progress).checked(sizes[0])
    named, factors = named_scenarios(scenarios), checked_multiples(multiples)
    points, notes = grid_points(
        checked_procedure(design), named, factors, sizes, analysis, alpha, options
    )
    warn_of(notes)
    return as_frame(points)
