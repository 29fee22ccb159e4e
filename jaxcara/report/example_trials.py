"""The first few simulated trials of each design, one by one."""

import math
from typing import TYPE_CHECKING

import numpy as np

from jaxcara.report import figures
from jaxcara.report.additions import Lineup
from jaxcara.report.analysis_words import listed
from jaxcara.report.simulations import first_of
from jaxcara.report.terminal import Grid, digits
from jaxcara.simulation.options import RunOptions
from jaxcara.simulation.results import Simulation
from jaxcara.simulation.simulate import evaluate
from jaxcara.spec.trial_spec import TrialSpec

if TYPE_CHECKING:
    from matplotlib.figure import Figure

COUNT = 4
_ACROSS, _MOST_PANELS = 3, 9


def examples(lineup: Lineup, own: dict[str, Simulation]) -> dict[str, Simulation]:
    """Run the first trials of these results again, and keep all their measures."""
    found = {}
    for name, result in own.items():
        design, truth = lineup.designs[name], result.scenario.truth
        spec = TrialSpec.of(design, truth, result.patients, lineup.analyses[name], result.alpha)
        options = RunOptions(
            min(COUNT, result.trials),
            result.seed,
            result.track,
            keep_trials=True,
            precision=lineup.precision,
            repeats_run_of=result.trials,
        )
        found[name] = evaluate(spec, result.scenario, options)
    return found


def _values(result: Simulation, name: str) -> np.ndarray:
    return np.asarray(result[name].values)


def _outcome(result: Simulation, trial: int) -> str:
    verdict = "rejects" if _values(result, "rejection")[trial] else "does not reject"
    if result.monitoring is None:
        return verdict
    if winners := listed(np.array(result.scenario.arms)[_values(result, "winner")[trial] > 0]):
        verdict = f"a win for {winners}"
    return f"{verdict}, at look {_values(result, 'stop')[trial].argmax() + 1}"


def table(found: dict[str, Simulation]) -> Grid:
    arms = first_of(found).scenario.arms[: figures.MOST_ARMS]
    rows = [
        [
            "" if trial else name,
            str(trial + 1),
            _outcome(result, trial),
            *(f"{count:,.0f}" for count in _values(result, "patients")[trial].sum(0)[: len(arms)]),
            digits(_values(result, "effect")[trial, 0]),
        ]
        for name, result in found.items()
        for trial in range(result.trials)
    ]
    counts = (f"patients on {arm}" for arm in arms)
    return Grid(["design", "trial", "outcome", *counts, f"estimate for {arms[0]}"], rows, labels=3)


def shares(found: dict[str, Simulation], stratum: int) -> "Figure":
    """The first arm's share in one stratum as each trial goes on. A mark shows where it ends."""
    shown = list(found.items())[:_MOST_PANELS]
    columns, rows = min(len(shown), _ACROSS), math.ceil(len(shown) / _ACROSS)
    with figures.canvas(0.9 + 1.9 * rows) as figure:
        for place, (name, result) in enumerate(shown, 1):
            ax, entries = figure.add_subplot(rows, columns, place), []
            track, sizes = np.array(result.track), _values(result, "patients").sum((1, 2))
            for trial, style in zip(range(result.trials), figures.styles(), strict=False):
                count = (track < sizes[trial]).sum() + 1
                path = _values(result, "path_allocation")[trial, :count, stratum, 0]
                (line,) = ax.plot(
                    track[:count].clip(max=sizes[trial]), path, markevery=[-1], **style
                )
                entries.append((line, f"trial {trial + 1}"))
            ax.set_title(figures.label(name, 100 // columns), fontsize=9)
            ax.set(xlabel="patients", xlim=(0, 1.05 * result.patients), ylim=(-0.03, 1.03))
            if (place - 1) % columns == 0:
                ax.set_ylabel(figures.label(f"share on {result.scenario.arms[0]}", 24))
        figures.add_legend(figure, entries)
    return figure
