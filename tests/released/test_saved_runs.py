"""A run that a release saved goes on to the result that one fresh run gives."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import saved_runs
from saved_runs import RESUMED_TRIALS, SAVED_TRIALS

HERE = Path(__file__).parent
QUICK = ("plain", "monitored")


def saved_files():
    for path in sorted(HERE.glob("*/runs/*.npz")):
        marks = () if path.stem in QUICK else pytest.mark.long
        yield pytest.param(path, id=f"{path.parts[-3]}-{path.stem}", marks=marks)


def test_every_kind_of_run_has_a_saved_file():
    assert {path.stem for path in HERE.glob("*/runs/*.npz")} == set(saved_runs.RUNS)


@pytest.mark.parametrize("released", list(saved_files()))
def test_a_released_run_resumes(released, tmp_path):
    path = shutil.copy(released, tmp_path)
    resumed = saved_runs.simulate(released.stem, trials=RESUMED_TRIALS, save=path)
    fresh = saved_runs.simulate(released.stem, trials=RESUMED_TRIALS)
    assert (resumed.resumed, fresh.resumed) == (SAVED_TRIALS, 0)
    assert list(resumed.measures) == list(fresh.measures)
    for name, expected in fresh.measures.items():
        found = resumed[name]
        np.testing.assert_array_equal(found.trials, expected.trials, err_msg=name)
        assert (found.values is None) == (expected.values is None), name
        # The file was written on another processor, which may have rounded otherwise.
        for field in ("mean", "sd") if expected.values is None else ("mean", "sd", "values"):
            np.testing.assert_allclose(
                getattr(found, field), getattr(expected, field), 1e-6, 1e-9, err_msg=name
            )


@pytest.mark.parametrize(
    "released", sorted(HERE.glob("*/runs/command")), ids=lambda path: path.parts[-3]
)
def test_the_command_resumes_a_released_folder(released, command, tmp_path):
    folder = shutil.copytree(released, tmp_path / "runs")
    arguments = ["simulate", released.with_name("study.toml"), "--json", "--trials", RESUMED_TRIALS]
    resumed, fresh = command(*arguments, "--save", folder), command(*arguments)
    assert f"{SAVED_TRIALS:,} of the {RESUMED_TRIALS:,} trials" in resumed.err
    [found], [expected] = resumed.results, fresh.results
    assert found.keys() == expected.keys()
    for field in ("rejection_rate", "mean_response", "failures", "allocation_mean", "effect_sd"):
        np.testing.assert_allclose(found[field], expected[field], 1e-6, err_msg=field)
