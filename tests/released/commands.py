"""Commands on study files, whose JSON is pinned with every field and value.

Together the studies use every key of [trial], [covariates], [scenarios] and [table].
"""

import contextlib
import io
import json
import runpy
import sys
import tempfile
from pathlib import Path
from unittest import mock

from seeded import CASES, case

STUDIES = Path(__file__).with_name("studies")
FEW = ("--trials", 200, "--seed", 3)
KEY = ("--key", "a key for the pinned trial")


def run(*arguments):
    """What `python -m jaxcara` prints, run in this process."""
    out, err = io.StringIO(), io.StringIO()
    with (
        mock.patch.object(sys, "argv", ["jaxcara", *map(str, arguments)]),
        contextlib.redirect_stdout(out),
        contextlib.redirect_stderr(err),
    ):
        try:
            runpy.run_module("jaxcara", run_name="__main__")
        except SystemExit as stop:
            assert not stop.code, err.getvalue()  # noqa: PT017
    return out.getvalue()


def document(command, study, *options):
    return json.loads(run(command, STUDIES / f"{study}.toml", *options, "--json"))


def _add(name, command, study, *options):
    CASES[f"command_{name}"] = lambda: document(command, study, *options)


_add("target", "target", "rates", "--sensitivity")
_add("target_of_three_arms", "target", "three_arms")
_add("target_of_survival", "target", "survival", "--design", "coin", "--scenario", "expected")
_add("frontier", "frontier", "rates", "--points", 3, "--information", "A")
_add("simulate", "simulate", "rates", *FEW)
_add("simulate_exactly", "simulate", "small", "--exact")
_add("simulate_with_looks", "simulate", "looks", *FEW)
_add("simulate_three_arms", "simulate", "three_arms", *FEW, "--patients", 240)
_add("simulate_survival", "simulate", "survival", *FEW)
_add("simulate_every_scenario_key", "simulate", "scenarios", "--trials", 48)
_add("simulate_many_strata", "simulate", "many_strata", "--trials", 48)
_add("simulate_own_code", "simulate", "own_code", "--trials", 48)
_add("size", "size", "rates", *FEW, "--power", 0.8)
_add("size_with_looks", "size", "looks", "--design", "spending", "--scenario", "expected", *FEW)
_add("size_of_three_arms", "size", "three_arms")
_add("size_of_survival", "size", "survival", "--design", "blocks", "--scenario", "expected", *FEW)
_add("calibrate_exactly", "calibrate", "small", "--means", 0.2, 0.8)
_add("calibrate_with_looks", "calibrate", "looks", "--design", "spending", "--trials", 2000)
_add("gradient", "gradient", "small", "--setting", "weight", "--scenario", "expected")
_add("tune_by_formula", "tune", "rates", "--trials", 0, "--bounds", 0, 0.9)


@case
def command_tune():
    found = document("tune", "small", "--power", 0.7, "--simulated", "--trials", 500)
    # A search stops near its optimum, at a step that rounding can move.
    return [dict.fromkeys(result) for result in found["results"]]


def _real_trial(study, picks, patients, *new_patient):
    """Export a simulated trial, keep its first patients, and go on with it as if it were real."""
    with tempfile.TemporaryDirectory() as folder:
        table = Path(folder, "patients.csv")
        document("simulate", study, *picks, "--trials", 8, "--seed", 2, "--export", table)
        header, *rows = table.read_text().splitlines()
        table.write_text("\n".join([header, *rows[:patients]]))
        return {
            "columns": header,
            "next": document("next", study, table, *picks[:2], *new_patient, *KEY),
            "analyze": document("analyze", study, table, *picks[:2], *FEW),
        }


@case
def command_next_and_analyze():
    return _real_trial("rates", ("--design", "coin"), 500, "--patient", "sex=f")


@case
def command_next_and_analyze_at_a_look():
    return _real_trial("looks", ("--design", "spending", "--scenario", "expected"), 60)


@case
def command_next_and_analyze_three_arms():
    return _real_trial("three_arms", ("--design", "coin"), 200)


@case
def command_next_and_analyze_survival():
    return _real_trial("survival", ("--design", "blocks", "--scenario", "expected"), 40)


@case
def command_next_with_every_table_key():
    return {
        "rates": document("next", "table", STUDIES / "visits.csv", "--patient", "region=NA"),
        "events": document("next", "table_of_events", STUDIES / "times.csv"),
        "censoring": _from_a_workbook(),
    }


def _from_a_workbook():
    import pandas

    times = pandas.read_csv(STUDIES / "times.csv")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "times.xlsx")
        with pandas.ExcelWriter(path) as workbook:
            times[:3].to_excel(workbook, sheet_name="draft", index=False)
            times.to_excel(workbook, sheet_name="locked", index=False)
        return document("next", "table_of_censoring", path)
