"""Simulations that a release saves half-way, for later versions to resume."""

import contextlib
import io

import jaxcara as jc
from jaxcara.cli.main import app

# A release saves whole blocks of up to 2,048 trials, so a later run has some left to add.
SAVED_TRIALS, RESUMED_TRIALS = 2048, 2300


def plain():
    return {
        "design": jc.procedures.BiasedCoin(jc.targets.rsihr(), burn_in=5),
        "scenario": jc.Scenario([[0.7, 0.5]], response="binary"),
        "patients": 40,
        "keep_trials": ["mean_response"],
    }


def monitored():
    monitor = jc.monitors.Spending([40, 80], futility=0)
    return {
        "design": jc.procedures.PermutedBlock(4, monitoring=monitor),
        "scenario": jc.Scenario([[0.0, 0.6]], better="lower"),
        "analysis": jc.analyses.Wald(sides=1),
        "patients": 80,
        "alpha": 0.025,
        "seed": 7,
    }


def survival():
    return {
        "design": jc.procedures.Complete(),
        "scenario": jc.Scenario.survival(12, hazard_ratio=0.6, accrual=5, events=40),
        "patients": 60,
    }


def many_strata():
    covariates = {"centre": [f"c{number}" for number in range(70)], "sex": ["f", "m"]}
    return {
        "design": jc.procedures.PocockSimon(),
        "scenario": jc.Scenario({"new": 0.5, "control": 0}, covariates=covariates),
        "analysis": jc.analyses.Regression(adjust=["sex"]),
        "patients": 60,
    }


def delayed():
    return {
        "design": jc.procedures.BiasedCoin(jc.targets.compound("D", 0.3), burn_in=5, cohort=10),
        "scenario": jc.Scenario([[1, 0], [0.5, 0]], accrual=2, delay=3, missing=0.1),
        "patients": 100,
        "track": [50],
    }


RUNS = {run.__name__: run for run in (plain, monitored, survival, many_strata, delayed)}

STUDY = """\
[trial]
arms = ["new", "control"]
response = "binary"
patients = 40
[scenarios.expected]
mean = { new = 0.7, control = 0.5 }
[designs."the coin"]
procedure = "biased-coin"
target = "rsihr"
burn_in = 5
"""


def simulate(name, **options):
    return jc.simulate(**({"keep_trials": False} | RUNS[name]() | options))


def write_all(folder):
    """Save every run in this folder, and the command's in its subfolder `command`."""
    (folder / "command").mkdir(parents=True)
    for name in RUNS:
        simulate(name, trials=SAVED_TRIALS, save=folder / f"{name}.npz")
    study = folder / "study.toml"
    study.write_text(STUDY)
    options = ["--trials", str(SAVED_TRIALS), "--save", str(folder / "command")]
    with contextlib.redirect_stdout(io.StringIO()):
        app(["simulate", str(study), *options], standalone_mode=False)
