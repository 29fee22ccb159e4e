"""Show a committee what a learned rule does."""

from typing import TYPE_CHECKING

import jax
import numpy as np
from jax import Array

from jaxcara.errors import InputError
from jaxcara.model.scenario import Scenario, checked_scenario
from jaxcara.procedures.learned import Learned
from jaxcara.procedures.procedure import Procedure
from jaxcara.report.figures import add_legend, canvas, styles
from jaxcara.targets.floors import floor_table
from jaxcara.tracing.compiling import run_once

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PROGRESS = (0.25, 0.5, 0.75, 0.95)
_Z = np.linspace(-4, 4, 161)
CAPTION = (
    "What the rule does: an arm's probability for the next patient, by its Z against the other "
    "arms and by how much of the trial has enrolled. The other arms are alike."
)


def _chances(design: Learned, floor: Array, of_arm: Array, points: Array) -> Array:
    """The first arm's, at rows of its two Zs, its share and the progress.

    `of_arm` turns the first arm's Z or imbalance into every arm's.
    """

    def at(point: Array) -> Array:
        z, overall, share, progress = point
        scores = design.scores(
            z * of_arm, overall * of_arm, (len(of_arm) * share - 1) * of_arm, progress
        )
        return floor[0] + (1 - floor.sum()) * jax.nn.softmax(scores)[0]

    return jax.vmap(at)(points)


def learned_rule(design: Procedure, scenario: Scenario) -> "Figure":
    """A learned rule's probability for an arm, against the evidence and the trial's progress.

    The panels are for an arm that has had less than an equal share of a large stratum, an equal
    share, and more. With strata, a second row varies the stratum's Z at an overall Z of 2.
    `scenario` gives the arms and the strata.

    Example:
        >>> design = jc.procedures.Learned([[1, 0, -1, 0, 0, 2]])
        >>> len(jc.plots.learned_rule(design, jc.Scenario([[1, 0]])).axes)
        3
    """
    params, own = checked_scenario(scenario).params, design
    if isinstance(design, Procedure):
        own, params, _ = design.for_trial(params)._own_view(params)
    if not isinstance(own, Learned):
        raise InputError("this plot needs a design that is a jc.procedures.Learned.")
    layout, own = params.layout, own.replace(monitoring=None)
    arms, floor = layout.arms, np.asarray(floor_table(own.floor, layout)[0], float)
    of_arm = np.r_[1, np.full(arms - 1, -1 / (arms - 1))]
    rows = [("Z, in the stratum and overall" if layout.strata > 1 else "Z", _Z)]
    if layout.strata > 1:
        rows.append(("Z in the stratum, at an overall Z of 2", 0 * _Z + 2))
    with canvas(0.6 + 2.2 * len(rows)) as figure:
        panels = figure.subplots(len(rows), 3, sharey=True, squeeze=False)
        for axes, (words, overall) in zip(panels, rows, strict=True):
            for ax, share in zip(axes, (0.5 / arms, 1 / arms, 1.5 / arms), strict=True):
                entries = []
                for progress, style in zip(_PROGRESS, styles(), strict=False):
                    points = np.stack(np.broadcast_arrays(_Z, overall, share, progress), axis=1)
                    chances = run_once(_chances, own, floor, of_arm, points)
                    line = ax.plot(_Z, chances, color=style["color"], linewidth=1.4)[0]
                    entries.append((line, f"{progress:.0%} enrolled"))
                ax.axhline(1 / arms, color="0.7", linewidth=0.7, zorder=0)
                ax.set_title(f"its share so far is {share:.0%}", fontsize=9)
                ax.set(xlabel=words, ylim=(0, 1))
            axes[0].set_ylabel("the arm's probability")
        add_legend(figure, entries)
    return figure
