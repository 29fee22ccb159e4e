"""Simulations, laid out as tables."""

import numpy as np
from rich.console import RenderableType

from jaxcara.report.comparison import Results, compare
from jaxcara.report.terminal import case_title, line, number, table, title, with_error
from jaxcara.simulation.results import Simulation


def simulation_tables(results: Results) -> list[RenderableType]:
    first = next(iter(results.values()))
    parts: list[RenderableType] = [
        line(
            f"{first.trials:,} simulated trials of {first.patients:,} patients; seed {first.seed}. "
            "Monte Carlo errors are in brackets."
        )
    ]
    for (design, scenario), result in results.items():
        parts += [case_title({"design": design, "scenario": scenario}), _allocation_table(result)]
    for scenario in dict.fromkeys(name for _, name in results):
        caption = f"Scenario {scenario} (two-sided tests at {100 * first.alpha:g}%)"
        parts += [title(caption), table(*compare(results, scenario))]
    return parts


def _allocation_table(result: Simulation) -> RenderableType:
    share, estimate, test = result["allocation"], result["estimate"], result["stratum_rejection"]
    strata, rows = result.scenario.strata, []
    for cell in np.ndindex(share.mean.shape):
        stratum, arm = cell
        rows.append(
            [
                "" if arm else strata[stratum],
                result.scenario.arms[arm],
                number(None if result.target is None else result.target[cell]),
                with_error(share.mean[cell], share.error[cell]),
                number(share.sd[cell]),
                number(result["patients"].mean[cell], 1),
                with_error(estimate.mean[cell], estimate.error[cell]),
                "" if arm else with_error(test.mean[stratum], test.error[stratum]),
            ]
        )
    headers = [
        "stratum",
        "arm",
        "target",
        "mean share",
        "SD",
        "patients",
        "mean estimate",
        "rejects",
    ]
    return table(headers, rows, labels=2)
