"""Continuous covariates in a report: their model in words, and the shares and balance on them."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from jaxcara.errors import InputError
from jaxcara.model.continuous.distributions import Parametric, Resampled
from jaxcara.model.continuous.effects import Slopes
from jaxcara.model.scenario import Scenario
from jaxcara.report import figures
from jaxcara.report.simulations import first_of
from jaxcara.report.terminal import Grid, digits
from jaxcara.simulation.by_patient import QUANTILE_GROUPS, covariate_quantiles
from jaxcara.simulation.results import Simulation

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ACROSS = 4


def assumed_covariates(scenario: Scenario) -> Grid | None:
    """A row for each continuous covariate, with its distribution and its slopes."""
    if (model := scenario.truth.covariates) is None:
        return None
    drawn, count = model.distribution, len(scenario.continuous)
    shapes = [
        "resampled" if isinstance(drawn, Resampled) else "the study's own" for _ in range(count)
    ]
    spreads = drawn.population()[0].std(axis=0)
    if isinstance(drawn, Parametric):
        joint = "" if drawn.factor is None else ", correlated"
        shapes = [("uniform" if each else "normal") + joint for each in drawn.is_uniform]
        spreads = drawn.spread / np.where(drawn.is_uniform, math.sqrt(12), 1)
    columns = {
        "covariate": list(scenario.continuous),
        "distribution": shapes,
        "mean": list(map(digits, drawn.mean)),
        "SD": list(map(digits, spreads)),
    }
    if isinstance(model.effect, Slopes):
        for arm, slopes in zip(scenario.arms, model.effect.slope, strict=True):
            columns[f"slope on {arm}"] = list(map(digits, slopes))
    return Grid.of_columns(columns, labels=2)


def _checked_first(results: Mapping[str, Simulation]) -> Simulation:
    first = first_of(results)
    if not first.scenario.continuous:
        raise InputError("this plot needs simulations of a scenario with continuous covariates.")
    return first


def allocation_by_covariate(results: Mapping[str, Simulation], arm: int = 0) -> "Figure":
    """An arm's mean share in each fifth of each continuous covariate, with a band of one SD.

    Each point is at the median of its fifth. `results` maps names to simulations of one scenario.

    Example:
        >>> scenario = jc.Scenario([[1, 0]], covariates={"age": "continuous"})
        >>> result = jc.simulate(jc.procedures.Complete(), scenario, patients=100)
        >>> jc.plots.allocation_by_covariate({"equal": result}).axes[0].get_xlabel()
        'age'
    """
    scenario = _checked_first(results).scenario
    names, levels = scenario.continuous, (np.arange(QUANTILE_GROUPS) + 0.5) / QUANTILE_GROUPS
    columns, rows = min(len(names), _ACROSS), math.ceil(len(names) / _ACROSS)
    with figures.canvas(0.7 + 2.1 * rows) as figure:
        axes = figure.subplots(rows, columns, sharey=True, squeeze=False).ravel()
        for j, medians in enumerate(covariate_quantiles(scenario.truth, levels)):
            entries = []
            for name, result, style in figures.styled(results):
                share = result["quintile_allocation"]
                mean, sd = share.mean[j, :, arm], share.sd[j, :, arm]
                entries.append((axes[j].plot(medians, mean, **style)[0], name))
                band = (mean - sd).clip(0), (mean + sd).clip(0, 1)
                axes[j].fill_between(medians, *band, color=style["color"], alpha=0.12, linewidth=0)
            axes[j].set_xlabel(figures.label(names[j]))
        for unused in axes[len(names) :]:
            unused.remove()
        figure.supylabel(figures.label(f"share on {scenario.arms[arm]}", 50), fontsize=9)
        figures.add_legend(figure, entries)
    return figure


def balance(results: Mapping[str, Simulation]) -> "Figure":
    """Each continuous covariate's largest gap between two arms' means, in SDs, in an average trial.

    Example:
        >>> scenario = jc.Scenario([[1, 0]], covariates={"age": "continuous"})
        >>> result = jc.simulate(jc.procedures.FeatureBalance(), scenario, patients=100)
        >>> jc.plots.balance({"balanced": result}).axes[0].get_xlabel()
        'mean standardized difference between arms'
    """
    names = _checked_first(results).scenario.continuous
    with figures.canvas(1.2 + 0.4 * len(names)) as figure:
        ax, entries = figure.add_subplot(), []
        offsets = 0.5 * ((np.arange(len(results)) + 0.5) / len(results) - 0.5)
        for offset, (name, result, style) in zip(offsets, figures.styled(results), strict=True):
            points = result["continuous_imbalance"].mean, np.arange(len(names)) + offset
            entries.append((ax.plot(*points, linestyle="", **style)[0], name))
        ax.set_yticks(range(len(names)), list(map(figures.label, names)), parse_math=False)
        ax.set(xlabel="mean standardized difference between arms", ylim=(len(names) - 0.5, -0.5))
        ax.set_xlim(left=0)
        figures.add_legend(figure, entries)
    return figure
