"""What the terminal shows by default, what `--details` adds, and how warnings are merged."""

import re

import numpy as np
import pytest

from jaxcara.cli.merged_warnings import Place, merged

STUDY = """
[trial]
arms = ["new", "control"]
patients = 40
[covariates]
sex = ["female", "male"]
[scenarios.expected]
mean = { new = 1, control = 0 }
sd = 1
[scenarios.null]
mean = 0
sd = 1
[designs.skewed]
procedure = "permuted-block"
size = 4
ratio = [3, 1]
"""


def test_the_default_is_short_and_details_add_to_the_same_comparison(command, tmp_path):
    (tmp_path / "s.toml").write_text(STUDY)
    run = ["simulate", tmp_path / "s.toml", "--trials", 200]
    short, long = command(*run).out, command(*run, "--details").out
    assert short.split("\nScenario ")[0] == long.split("\nScenario ")[0]
    assert len(short.splitlines()) < 25
    for detail in "interval coverage", "Design skewed, scenario null":
        assert (detail in short, detail in long) == (False, True)
    assert "--details" in short
    assert "Analysis: " in short
    shown = [float(share) for share in re.findall(r"sex=\w+ +new +([\d.]+)", short)]
    exact = np.array(command(*run, "--json").results[0]["allocation_mean"])[:, 0]
    assert shown == pytest.approx(exact, abs=5e-4)


def test_equal_warnings_are_one_line_that_names_every_place():
    places = [Place("a", "x"), Place("a", "y"), Place("b", "x"), Place("b", "y"), Place("c", "y")]
    assert list(merged("s.toml", [(place, "Take care.") for place in places])) == [
        "warning: s.toml: designs.a and designs.b, scenarios.x and scenarios.y; "
        "designs.c, scenarios.y: Take care."
    ]


def test_warnings_that_differ_in_their_numbers_keep_those_and_share_their_advice():
    warnings = [
        (Place("a"), "The error is 0.061, above 0.05. Run calibrate."),
        (Place("a"), "Another matter."),
        (Place("b"), "The error is 0.094, above 0.05. Run calibrate."),
    ]
    assert list(merged("s.toml", warnings)) == [
        "warning: s.toml: designs.a: The error is 0.061, above 0.05. Run calibrate.",
        "  also designs.b: The error is 0.094, above 0.05.",
        "warning: s.toml: designs.a: Another matter.",
    ]


def test_a_command_says_a_warning_once_and_its_json_keeps_it_for_each_result(command, tmp_path):
    (tmp_path / "s.toml").write_text(STUDY + '[designs.equal]\nprocedure = "complete"\n')
    outcome = command("size", tmp_path / "s.toml", "--scenario", "expected", "--seed", 1, "--json")
    assert outcome.err.count("--seed is not used") == 1
    assert "designs.skewed and designs.equal, scenarios.expected: --seed" in outcome.err
    assert all("--seed is not used" in result["warnings"][0] for result in outcome.results)


def test_warnings_are_not_lost_when_a_later_design_fails(command, tmp_path):
    failing = """
    [designs.wrong_shape]
    procedure = "biased-coin"
    target = { name = "custom", formula = "f.py:f" }
    """
    (tmp_path / "f.py").write_text("def f(params):\n    return params.mean[0]\n")
    (tmp_path / "s.toml").write_text(STUDY + failing)
    outcome = command("size", tmp_path / "s.toml", "--scenario", "expected", "--seed", 1)
    warning, error = outcome.err.splitlines()
    assert outcome.code == 2
    assert "designs.skewed, scenarios.expected: --seed is not used" in warning
    assert error.startswith("error: ")
