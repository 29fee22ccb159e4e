"""A metric: one operating characteristic, with all that is needed to compute and report it.

A metric is a function of finished trials that gives a value for each trial, such as the number of
failures or each arm's share of each stratum. A simulation calls it on one block of trials at a
time, and summarizes the values in a `Measure`: their mean, their SD and the Monte Carlo errors.

To add a metric, add one entry to the table in `characteristics.py`. It is then summarized in
simulated and exact results, saved with a run, labelled in `summary`, `to_frame` and the CSV, and
differentiated by `gradient`. With a `label` it is a row of the tables that compare designs, and
with a `field` it is in the JSON.

The function gets a `Trials`, which holds the trials along the first axis of every array, the truth,
and the results that several metrics share. It returns NaN for a trial in which the metric is
undefined. `applies` reads the same `Trials`, and says whether they have what the metric needs.

Example:
    >>> from jaxcara.simulation.metric import Metric
    >>> from jaxcara.simulation.characteristics import METRICS
    >>> def smallest_arm(trials):
    ...     return trials.assigned.sum(1).min(-1)
    >>> METRICS.append(Metric("smallest_arm", smallest_arm, label="smallest arm", field="smallest"))
    >>> result = jc.simulate(jc.procedures.Complete(), jc.Scenario([[1, 0]]), patients=100)
    >>> round(result["smallest_arm"].mean)
    46
    >>> _ = METRICS.pop()
"""

import dataclasses
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Literal

from numpy.typing import ArrayLike

from jaxcara.simulation.trials import Trials

if TYPE_CHECKING:
    from jaxcara.simulation.results import Simulation

# A margin is all patients, or those at one level of a covariate. An axis of comparisons with the
# reference is labelled by the arms, of which it lacks the last.
Axis = Literal[
    "stratum", "margin", "arm", "look", "checkpoint", "covariate", "quintile", "fallback"
]
CELLS: tuple[Axis, ...] = ("stratum", "arm")

# How much of a `Measure` goes into the JSON: its mean with the error, also its SD, or all of it.
Detail = Literal["mean", "sd", "full"]


@dataclasses.dataclass(frozen=True)
class Metric:
    """The definition of one measure.

    Attributes:
        name: Its key in a `Simulation` and in a saved run.
        function: Its value in each of some trials. It is called only if the metric applies.
        axes: What the axes of one trial's value run over.
        applies: Whether the trials have this metric.
        label: Its row in the tables that compare designs, or "" for none.
        is_informative: Whether that row is worth showing for a result.
        sd_decimals: If given, a row with its SD follows, to so many decimals.
        field: The stem of its keys in the JSON, or "" for none.
        detail: Which of its summaries the JSON has. A "mean" is null in a result that lacks the
            metric, and the others are then left out.
        json_rank: Its place among the JSON's fields of the same detail. By default it comes last.
        table_rank: Its place among the rows that compare designs. By default it comes last.
        prompt_rank: Its place among the few rows that a result shows at a prompt. By default it is
            not shown.
        in_empty_stratum: For a value in each cell, that in a stratum with no patient. With very
            many strata, a trial's tables have no rows for those.
        depends_on_order: Whether it depends on the order of the patients. The final counts then
            give only its mean, so an exact result has no SD or exact derivative for it.
    """

    name: str
    function: Callable[[Trials], ArrayLike | None]
    axes: tuple[Axis, ...] = ()
    applies: Callable[[Trials], bool] = lambda _: True
    label: str = ""
    is_informative: Callable[["Simulation"], bool] = lambda _: True
    sd_decimals: int | None = None
    field: str = ""
    detail: Detail = "mean"
    json_rank: float = math.inf
    table_rank: float = math.inf
    prompt_rank: int = 0
    in_empty_stratum: float = math.nan
    depends_on_order: bool = False
