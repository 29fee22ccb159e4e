"""Simulations with whatever rates a test asks for, made without running a trial."""

import io
import json

import numpy as np
from first_screen import check_first_screen
from rich.console import Console

import jaxcara as jc
from jaxcara.report import records, terminal
from jaxcara.report.simulation_tables import simulation_tables
from jaxcara.simulation.moments import Moments

TRIALS = 1000
PATIENTS = 120
EACH_ARM = jc.analyses.Wald(comparisons="dunnett", adjust=[])


def share(rate):
    """The first trials are the ones in which it happens."""
    return np.arange(TRIALS) < round(rate * TRIALS)


def made_up(means, rejects, power=None, *, error=0, analysis=EACH_ARM, monitor=None, **given):
    """`means` are a binary trial's rates, or a scenario. `given` has any other measure's values."""
    scenario = means
    if not isinstance(means, jc.Scenario):
        scenario = jc.Scenario([means], response="binary", better=given.pop("better", "higher"))
    cells, prevalence = scenario.truth.average_mean, scenario.params.prevalence
    means = prevalence @ cells
    arms, size = len(means), given.get("enrolled", PATIENTS)
    shares = np.array(given.pop("shares", np.full(arms, 1 / arms)))
    power, benefit = (
        rejects if power is None else power,
        scenario.params.layout.direction * np.array(means),
    )
    statistic = np.arange(TRIALS, 0, -1) * 3.84 / (TRIALS * (1 - rejects) + 0.5)
    values = {
        "allocation": shares + 0 * cells[None],
        "patients": size * np.outer(prevalence, shares)[None],
        "estimate": cells[None],
        "effect": np.zeros((1, arms - 1)),
        "statistic": statistic,
        "score_statistic": statistic,
        "rejection": share(rejects),
        "score_rejection": share(rejects),
        "correct_rejection": share(power),
        "correct_statistic": np.where(share(rejects) & ~share(power), 0, statistic),
        "familywise_error": share(error),
        "stratum_rejection": np.zeros((1, len(cells))),
        "mean_response": shares @ means,
        "better_arm_share": shares @ (benefit == benefit.max()),
        **dict.fromkeys(["left_out", "score_left_out", "skewed_to_worse", "unconverged"], 0),
    }
    if monitor is not None:
        looks = np.zeros((1, len(monitor.looks)))
        values |= dict.fromkeys(["stop", "efficacy", "futility"], looks)
        values["winner"] = np.outer(share(power), np.arange(arms) == benefit.argmax())
        values |= {"enrolled": size, "horizon_response": shares @ means}
    if not np.ptp(means):
        given |= dict.fromkeys(["better_arm_share", "skewed_to_worse"], np.nan)
    measures = {}
    for name, value in (values | given).items():
        column = np.zeros((TRIALS, *np.shape(value)[1:])) + value
        measures[name] = Moments.of(column).measure(column)
    bounds = None if monitor is None else np.full(len(monitor.looks), 2.0)
    run = scenario, PATIENTS, TRIALS, 0, 0.05, None, measures
    return jc.Simulation(*run, analysis=analysis, monitoring=monitor, boundaries=bounds)


def printed(results, **designs):
    """The terminal's text and the JSON's results. A design not given is complete randomization."""
    designs = {name: jc.procedures.Complete() for name, _ in results} | designs
    console = Console(file=io.StringIO(), width=10_000)
    for part in [
        terminal.heading(next(iter(results.values())).scenario),
        *simulation_tables(results, designs, details=True),
    ]:
        console.print(part)
    found = [
        {"design": design, "scenario": name, "arms": result.scenario.arms}
        | records.simulation_record(result)
        | records.design_record(designs[design], result)
        | records.calibration_record(results, design, name)
        for (design, name), result in results.items()
    ]
    return console.file.getvalue(), json.loads(records.to_json(found))["results"]


def screen(results, **designs):
    """The terminal's text with single spaces, once its first screen is checked by the JSON."""
    text, found = printed(results, **designs)
    check_first_screen(text, found)
    return " ".join(text.split())
