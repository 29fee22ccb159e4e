"""A study that `--output` writes is the trial that was found."""

import jax
import numpy as np
import pytest

import jaxcara as jc
from jaxcara.cli.found_study import _write_settings
from jaxcara.cli.job import Job
from jaxcara.search.settings import settings_to_move, with_values
from jaxcara.study.editing import StudyEditor

RATES = """\
# A comment at the top.
[Trial]
arms = ["new", "control"]
Response = "binary"
patients = 20

[scenarios.expected]
mean = { new = 0.8, control = 0.3 }

[Designs.Coin]
Procedure = "biased-coin"   # a comment on a line
target = "rsihr"
Burn_in = 2
"""
HEAD = """\
[trial]
arms = ["new", "control"]
[covariates]
sex = ["f", "m"]
age = "continuous"
[designs.d]
"""
COIN = 'procedure = "biased-coin"\n'
CODE = """\
def rule(share, target, prevalence, stratum, gamma):
    return target
"""


@pytest.mark.parametrize(
    "design",
    [
        COIN + 'target = "neyman"\nfloor = 0.1',
        COIN + 'target = { name = "neyman", floor = 0.2 }\nfloor = { new = 0.1, control = 0.2 }',
        COIN + 'target = "neyman"\nestimator = { name = "kernel", bandwidth = 2 }\nby = ["age"]',
        COIN + 'rule = "erade"\n[designs.d.Target]\nname = "compound"\ninformation = "D"\n'
        'weight = "s-shaped"',
        COIN + 'target.name = "compound"\ntarget.information = "A"\ntarget.weight = 0.3\n'
        'target.constraints = [{ name = "budget", per_patient = 2 }, '
        '{ name = "fairness", gap = 0.2 }]',
        COIN + 'target = "neyman"\nrule = { name = "by-stratum", rules = ["erade", "erade"] }',
        COIN + 'target = "neyman"\n'
        'rule = { name = "custom", function = "own.py:rule", settings = { gamma = 1 } }',
        'procedure = "zhang-hu"\ntarget = "neyman"\nestimator = "regression"',
        'procedure = "complete"\nratio = { new = 2, control = 1 }',
        'procedure = "pocock-simon"\nweights = [2]',
        'procedure = "thompson"',
        'procedure = "urn"\nreplacement = { name = "probit", reference = 1, sd = 2 }',
    ],
)
def test_every_setting_of_a_design_is_written_where_it_reads_back(design, tmp_path):
    (tmp_path / "own.py").write_text(CODE)
    (tmp_path / "study.toml").write_text(HEAD + design + "\n")
    job = Job(tmp_path / "study.toml", None, None, False)
    params = job.study.trial.params
    # A search gets the design in the form that it takes in this trial.
    before = job.study.designs["d"].for_trial(params)
    settings, rng = settings_to_move(before, None, 2), np.random.default_rng(0)
    values = [
        each.value + 1 if each.is_whole else (each.value or 0.1) * rng.uniform(0.8, 0.99)
        for each in settings
    ]
    found, editor = with_values(before, settings, values), StudyEditor(job.study)
    _write_settings(editor, job, "d", found)
    (tmp_path / "found.toml").write_text(editor.text())
    again = jc.read_study(tmp_path / "found.toml").designs["d"].for_trial(params)
    for read, wanted in zip(jax.tree.leaves(again), jax.tree.leaves(found), strict=True):
        np.testing.assert_array_equal(read, wanted)


def test_the_tuned_study_has_the_tuned_results_and_keeps_its_comments(command, tmp_path):
    study, output = tmp_path / "study.toml", tmp_path / "found.toml"
    study.write_text(RATES)
    flags = "--setting", "gamma", "--setting", "burn_in=1:8", "--power", 0.6, "--patients", 24
    (tuned,) = command("tune", study, *flags, "--output", output, "--json").results
    (again,) = command("simulate", output, "--exact", "--json").results
    assert again["patients"] == 24
    assert again["rejection_rate"] == pytest.approx(tuned["exact_power"], abs=1e-12)
    assert again["mean_response"] <= tuned["best_possible"]
    assert study.read_text() == RATES
    kept = [line for line in RATES.splitlines() if not line.startswith(("patients", "Burn_in"))]
    assert [line for line in output.read_text().splitlines() if line in kept][: len(kept)] == kept


@pytest.mark.long_after_first
@pytest.mark.parametrize(
    "more",
    [
        'analysis = { test = "wald", sides = 1 }',
        "[monitoring]\nlooks = 2\nsuperiority = 0.95",
        '[monitoring]\nlooks = 2\nspending = "pocock"\nfutility = 0',
    ],
)
def test_the_calibrated_study_has_the_calibrated_results(more, command, tmp_path):
    study, output = tmp_path / "study.toml", tmp_path / "found.toml"
    study.write_text(f"{RATES}{more}\n")
    (found,) = command("calibrate", study, "--output", output, "--json").results
    (again,) = command("simulate", output, "--exact", "--json").results
    assert again["rejection_rate"] == pytest.approx(found["power"]["expected"], abs=1e-12)
    assert (again["analysis"], again["monitoring"]) == (found["analysis"], found["monitoring"])


def test_a_bad_destination_is_refused_before_the_search(command, tmp_path):
    (tmp_path / "own.py").write_text(CODE)
    (tmp_path / "other").mkdir()
    study = tmp_path / "study.toml"
    study.write_text(RATES + 'rule = { name = "custom", function = "own.py:rule" }\n')
    for output, cause in (study, "one of the inputs"), (tmp_path / "other/a.toml", "own folder"):
        found = command("calibrate", study, "--output", output)
        assert (found.code, found.out, cause in found.err) == (2, "", True)
