"""Saved runs."""

import copy
import json
import os
import shutil
import subprocess
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from settings import ROOT, paper_target

import jaxcara as jc
from jaxcara.simulation import saving
from jaxcara.simulation.identity import first_difference, identity_of
from jaxcara.spec.trial_spec import TrialSpec

SCENARIO = jc.Scenario([[0.7, 0.5]], response="binary")
LOWER = jc.Scenario([[0.7, 0.5]], response="binary", better="lower")
DESIGN = jc.procedures.BiasedCoin(jc.targets.rsihr(), burn_in=5)


def run(design=DESIGN, scenario=SCENARIO, **options):
    return jc.simulate(design, scenario, **({"patients": 40, "trials": 7000} | options))


def assert_same(one, other):
    assert list(one.measures) == list(other.measures)
    for name, measure in one.measures.items():
        np.testing.assert_equal(vars(measure), vars(other[name]))


def test_a_run_that_is_stopped_resumed_and_extended_equals_one_run(tmp_path, monkeypatch):
    monkeypatch.setattr(saving, "SECONDS_BETWEEN_SAVES", 0)
    path, finished = tmp_path / "run.npz", []

    def stop(done):
        if done > 4000:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run(save=path, progress=stop)
    assert_same(run(save=path, trials=5000, progress=finished.append), run(trials=5000))
    assert finished[0] > 2048
    assert_same(run(save=path, chunk_size=100), run())
    assert_same(run(save=path), run())
    with np.load(path, allow_pickle=False) as archive:
        assert json.loads(archive["header"].item())["format"] == 2


def test_a_saved_file_of_another_run_is_refused_and_kept(tmp_path):
    path = tmp_path / "run.npz"
    run(save=path, keep_trials=False)
    saved = path.read_bytes()
    for changes, message in [
        ({"seed": 1}, "seed = 0, not 1"),
        ({"trials": 100}, "already holds 6,144"),
        ({"keep_trials": True}, "without keeping"),
        ({"scenario": jc.Scenario([[0.70001, 0.5]], response="binary")}, "another scenario"),
        ({"design": DESIGN.replace(rule=jc.rules.HuZhang(2.001))}, "another design"),
        ({"scenario": LOWER}, "its layout.better was 'higher', not 'lower'"),
        ({"analysis": jc.analyses.Regression()}, "test = score, not regression"),
    ]:
        with pytest.raises(jc.InputError, match=message):
            run(**({"save": path, "keep_trials": False} | changes))
    assert path.read_bytes() == saved
    for content in (saved[:1000], b"notes", b""):
        path.write_bytes(content)
        with pytest.raises(jc.InputError, match="not a saved simulation"):
            run(save=path)
    np.savez(path, header=json.dumps({"format": 3}))
    with pytest.raises(jc.InputError, match="from a later jaxcara"):
        run(save=path)


def test_a_float32_run_goes_on_though_rounding_moved_a_trial(tmp_path):
    path = tmp_path / "run.npz"
    run(save=path, precision="float32")
    with np.load(path) as archive:
        arrays = dict(archive)
    arrays["witness/patients"][7] += [1, -1]
    np.savez(path, **arrays)
    assert_same(run(save=path, precision="float32"), run(precision="float32"))
    with pytest.raises(jc.InputError, match="another design"):
        run(DESIGN.replace(rule=jc.rules.HuZhang(2.1)), save=path, precision="float32")


def nudged(tree):
    """Each copy of a pytree in which one number differs in its ninth digit."""
    leaves, structure = jax.tree.flatten(tree)
    for place, leaf in enumerate(leaves):
        if np.size(leaf) and np.isfinite(np.ravel(leaf)[-1]):
            other = np.array(leaf, float)
            other.flat[-1] += 1e-8 * max(abs(other.flat[-1]), 1)
            yield jax.tree.unflatten(structure, [*leaves[:place], other, *leaves[place + 1 :]])


def test_every_number_of_a_design_or_scenario_is_in_its_identity():
    design = DESIGN.replace(monitoring=jc.monitors.Spending([20, 40], futility=-1))
    scenario = jc.Scenario([[0.7, 0.5]], response="binary", accrual=2, delay=1, missing=0.1)
    spec = TrialSpec.of(design, scenario.truth, 40)
    saved = json.loads(json.dumps(identity_of(spec)))
    assert first_difference(saved, identity_of(TrialSpec.of(design, scenario.truth, 40))) is None
    others = list(nudged((spec.design, spec.truth, spec.stopping_rule)))
    assert len(others) > 15
    for design, truth, stopping_rule in others:
        # A copy keeps all that the spec has worked out, so only the one number differs.
        changed = copy.copy(spec)
        vars(changed).update(design=design, truth=truth, stopping_rule=stopping_rule)
        assert first_difference(saved, identity_of(changed))


def test_a_large_table_is_in_the_identity_too():
    def identity(last):
        truth = jc.Scenario([[0.6, 0.5]] * 299 + [[0.6, last]]).truth
        return identity_of(TrialSpec.of(jc.procedures.Complete(), truth, 40))

    assert "mean" in first_difference(identity(0.5), identity(0.50001))
    assert first_difference(identity(0.5), identity(0.5 + 1e-15)) is None


def test_an_edit_to_own_code_is_noticed_though_no_early_trial_shows_it(tmp_path):
    def design(late):
        bounds = np.array([9, late])

        def decide(look):
            return jc.monitors.Decision(wins=look.z > jnp.asarray(bounds)[look.number])

        return jc.procedures.Complete(monitoring=jc.monitors.Custom([20, 40], decide))

    options = {"save": tmp_path / "run.npz", "trials": 2048}
    run(design(9.0), **options)
    assert run(design(9.0), **options).resumed == 2048
    with pytest.raises(jc.InputError, match="code of your own has changed"):
        run(design(8.0), **options)


def as_released(path):
    """Take out of a saved file what the first releases did not write."""
    with np.load(path) as archive:
        arrays = {name: archive[name] for name in archive if "correct_rejection" not in name}
    header = json.loads(arrays["header"].item())
    del header["revision"], header["identity"]
    np.savez(path, **arrays | {"header": json.dumps(header)})
    return path.read_bytes()


def test_an_earlier_file_is_checked_by_running_it_again(tmp_path):
    path, design = tmp_path / "run.npz", jc.procedures.Complete()
    run(design, save=path, trials=4096)
    saved = as_released(path)
    with pytest.raises(jc.InputError, match="another design"):
        run(jc.procedures.Complete(ratio=[2, 1]), save=path)
    # Nothing in such a file says which direction was better.
    with pytest.warns(jc.JaxcaraWarning, match="4,096 trials were run again"):
        lower = run(design, LOWER, save=path)
    assert_same(lower, run(design, LOWER))
    assert (lower.resumed, (tmp_path / "run.npz.old").read_bytes()) == (0, saved)
    path.write_bytes(saved)
    assert run(design, save=path, keep_trials=False).resumed == 4096
    assert_same(run(design, save=path), run(design))


def test_an_earlier_file_outlasts_a_kill_while_it_is_checked(tmp_path, monkeypatch):
    monkeypatch.setattr(saving, "SECONDS_BETWEEN_SAVES", 0)
    run(save=(path := tmp_path / "run.npz"))
    saved = as_released(path)

    def kill(*tallies):
        raise KeyboardInterrupt

    monkeypatch.setattr(saving, "_agree", kill)
    with pytest.raises(KeyboardInterrupt):
        run(save=path)
    assert path.read_bytes() == saved


def test_an_edit_to_a_custom_analysis_is_noticed(tmp_path):
    def custom(variance):
        return jc.analyses.Custom(lambda data: (data.average[0] @ np.array([1, -1]), variance))

    run(save=tmp_path / "run.npz", analysis=custom(0.02))
    with pytest.raises(jc.InputError, match="code of your own"):
        run(save=tmp_path / "run.npz", analysis=custom(0.03))


PAPER = {
    "design": jc.procedures.BiasedCoin(paper_target(), jc.rules.ReinforcedStep()),
    "scenario": jc.Scenario({"a": [1, 2, 2, 4], "b": 0}),
    "patients": 60,
    "track": [30],
    "keep_trials": ["mean_response"],
}
MINIMIZED = {
    "design": jc.procedures.PocockSimon(ratio=[2, 1]),
    "scenario": jc.Scenario({"a": [0.5] * 10, "b": 0}),
    "patients": 300,
    "keep_trials": False,
}


@pytest.mark.parametrize(("name", "options"), [("", PAPER), ("-minimized", MINIMIZED)])
@pytest.mark.long_after_first
def test_a_format_1_run_whose_results_are_outdated_is_run_again_and_kept(name, options, tmp_path):
    released, path = ROOT / f"tests/released/run-format-1{name}.npz", tmp_path / "run.npz"
    shutil.copy(released, path)
    with pytest.raises(jc.InputError, match="another scenario"):
        run(save=path, **options | {"scenario": jc.Scenario(options["scenario"].params.mean + 1)})
    with pytest.warns(jc.JaxcaraWarning, match="2,048 trials were run again"):
        assert_same(run(save=path, **options), run(**options))
    assert (tmp_path / "run.npz.old").read_bytes() == released.read_bytes()
    assert run(save=path, **options).warnings == ()


def test_a_format_1_run_whose_results_stand_goes_on(tmp_path):
    path, finished = shutil.copy(ROOT / "tests/released/run-format-1-filled.npz", tmp_path), []
    scenario = jc.Scenario([[0.6, 0.5], [0.4, 0.35]], response="binary")
    options = {"scenario": scenario, "patients": 600, "keep_trials": ["statistic", "left_out"]}
    resumed, fresh = run(save=path, progress=finished.append, **options), run(**options)
    assert finished[0] > 2048
    assert list(resumed.measures) == list(fresh.measures)
    for name, measure in fresh.measures.items():
        np.testing.assert_allclose(resumed[name].mean, measure.mean, rtol=1e-9, atol=1e-12)
    np.testing.assert_allclose(resumed["statistic"].values, fresh["statistic"].values, atol=1e-9)


STUDY = """\
[trial]
arms = ["a", "b"]
response = "binary"
patients = 40
[scenarios.s]
mean = { a = 0.7, b = 0.5 }
[designs.d]
procedure = "biased-coin"
target = "rsihr"
"""


def test_the_command_goes_on_after_a_kill_and_fills_its_cache(command, tmp_path):
    (tmp_path / "s.toml").write_text(STUDY)
    arguments = ["simulate", tmp_path / "s.toml", "--json", "--save", tmp_path / "runs", "--trials"]
    script = "from jaxcara.simulation import saving; saving.SECONDS_BETWEEN_SAVES = 0\n"
    script += "from jaxcara.cli.main import main; main()"
    environment = os.environ | {"JAXCARA_CACHE": str(tmp_path / "cache")}
    with subprocess.Popen(
        [sys.executable, "-c", script, *arguments, "100000000"], env=environment
    ) as process:
        while process.poll() is None and not list(tmp_path.glob("runs/*.npz")):
            time.sleep(0.01)
        process.kill()
    with np.load(next(tmp_path.glob("runs/*.npz"))) as archive:
        trials = json.loads(archive["header"].item())["count"] + 5000
    assert (
        command(*arguments, trials).results == command(*arguments[:3], "--trials", trials).results
    )
    kinds = {path.name.split("-")[0] for path in tmp_path.glob("cache/compiled/*run_chunk*")}
    assert kinds == {"jit_run_chunk", "traced_run_chunk"}
