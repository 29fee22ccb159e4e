"""The `jaxcara` command."""

import os
import signal
import subprocess
import sys
import types

import numpy as np
import pytest
from settings import ROOT

SMALL = """\
[trial]
arms = ["[red]new[/red]", "\\u001b[2Jold"]
patients = 40
costs = [3, 1]
[covariates]
":smile:" = ["<b>", "never"]
[scenarios.only]
prevalence = [1, 0]
mean = 0
sd = 1
[designs.equal]
procedure = "complete"
"""


def custom_study(tmp_path, body):
    (tmp_path / "own.py").write_text(
        f"import jax.numpy as jnp\nprint('loading')\ndef criterion(a, params):\n    {body}\n"
    )
    path = tmp_path / "study.toml"
    path.write_text(
        '[trial]\narms = ["a", "b"]\npatients = 20\n[scenarios.s]\nmean = 0\nsd = 1\n'
        '[designs.own]\nprocedure = "biased-coin"\n'
        'target = { name = "custom", criterion = "own.py:criterion" }\n'
    )
    return path


def test_init_writes_a_working_study_and_never_overwrites(command, tmp_path):
    path = tmp_path / "study.toml"
    assert command("init", path).code == 0
    assert path.read_text() == command("init").out
    assert len(command("target", path, "--json").results) == 6
    path.write_text("mine")
    again = command("init", path)
    assert (again.code, path.read_text()) == (2, "mine")
    assert command("init", tmp_path / "no" / "study.toml").code == 2


def test_target_gives_table_7s_target(command):
    study = ROOT / "examples" / "compound.toml"
    (result,) = command("target", study, "--json").results
    assert (result["design"], result["scenario"], result["arms"]) == (
        "reinforced",
        "expected",
        ["A", "B"],
    )
    assert result["strata"][1] == "T=0, W=1"
    assert result["converged"] is True
    np.testing.assert_allclose(
        np.array(result["target"])[:, 0], [0.578, 0.743, 0.7, 0.646], atol=1e-3
    )
    assert "0.743" in command("target", study).out


def test_simulate_gives_strict_json_and_warns_on_stderr(command, tmp_path):
    (tmp_path / "s.toml").write_text(SMALL)
    outcome = command("simulate", tmp_path / "s.toml", "--json", "--trials", 400, "--seed", 3)
    (result,) = outcome.results
    assert result["allocation_mean"][1] == result["allocation_sd"][1] == [None, None]
    assert result["total_cost"] == pytest.approx(40 * (1 + 2 * result["allocation_mean"][0][0]))
    assert (result["trials"], result["seed"], result["unconverged"]) == (400, 3, 0)
    assert {"rejection_rate", "mean_response"} < set(result)
    assert outcome.err.startswith("warning: ")
    assert result["warnings"][0] in outcome.err
    assert (
        command("simulate", tmp_path / "s.toml", "--json", "--trials", 400, "--seed", 3) == outcome
    )


@pytest.mark.parametrize("name", ["target", "simulate"])
def test_labels_stay_text(command, tmp_path, name):
    (tmp_path / "s.toml").write_text(SMALL)
    out = command(name, tmp_path / "s.toml", *["--details"] * (name == "simulate")).out
    assert all(label in out for label in ("[red]new[/red]", ":smile:=<b>", r"\x1b[2Jold"))
    assert "\x1b" not in out


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--design", "eqal"], "Did you mean 'equal'"),
        (["--scenario", "x"], "Choose from: only"),
        (["--trials", 10**9], "--trials must be a whole number from 1 to 100,000,000"),
        (["--patients", 0], "--patients must be"),
        (["--seed", -1], "--seed must be"),
        (["--trails", 5], "--trials"),
    ],
)
def test_bad_options(command, tmp_path, options, message):
    (tmp_path / "s.toml").write_text(SMALL)
    outcome = command("simulate", tmp_path / "s.toml", *options)
    assert (outcome.code, outcome.out) == (2, "")
    assert message in outcome.err


@pytest.mark.parametrize("name", ["target", "simulate"])
@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("return jnp.log(-a.sum())", "NaN or infinite"),
        ("return a", "must return one number"),
        ("return params.means", "own.py, line 4: AttributeError"),
        ("return (", "own.py: SyntaxError"),
    ],
)
def test_a_bad_criterion_gets_one_message(command, tmp_path, name, body, message):
    outcome = command(name, custom_study(tmp_path, body), "--json")
    assert (outcome.code, outcome.out) == (2, "")
    last = outcome.err.splitlines()[-1]
    assert last.startswith("error: ")
    assert all(part in last for part in ("study.toml", "designs.own", message))


def test_a_failed_solve_prints_no_target(command, tmp_path):
    outcome = command(
        "target", custom_study(tmp_path, "return abs(a[0, 0] - jnp.pi / 10)"), "--json"
    )
    assert (outcome.code, outcome.results[0]["converged"], outcome.results[0]["target"]) == (
        1,
        False,
        None,
    )


def test_help_and_import_leave_jax_alone():
    script = (
        "import sys, jaxcara.cli.main\n"
        "assert 'jax' not in sys.modules\n"
        "import jax; settings = dict(jax.config.values)\n"
        "import jaxcara as jc; [getattr(jc, name) for name in jc.__all__]\n"
        "assert not jax.live_arrays() and not {'pandas', 'optax'} & set(sys.modules)\n"
        "assert all(jax.config.values[name] == value for name, value in settings.items())\n"
    )
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_an_interrupt_leaves_no_traceback(tmp_path):
    path = custom_study(tmp_path, "return (1 / a).sum()")
    # A test runner in the background passes on an ignored SIGINT, so put the handler back.
    script = (
        "import signal, jaxcara.cli.main as cli\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler); cli.main()"
    )
    arguments = [sys.executable, "-c", script, "simulate", path, "--patients", "10000000"]
    with subprocess.Popen(arguments, stderr=subprocess.PIPE, text=True) as process:
        assert process.stderr.readline() == "loading\n"
        process.send_signal(signal.SIGINT)
        assert (process.stderr.read(), process.wait()) == ("Interrupted.\n", 130)


@pytest.mark.long
def test_a_damaged_cache_entry_heals(tmp_path):
    def run():
        arguments = "-m", "jaxcara", "size", "examples/survival.toml", "--design", "blocks"
        settings = os.environ | {
            "JAX_COMPILATION_CACHE_DIR": str(tmp_path),
            "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
        }
        done = subprocess.run(
            [sys.executable, *arguments, "--scenario", "expected"],
            cwd=ROOT,
            env=settings,
            capture_output=True,
            check=True,
        )
        return done.stdout, done.stderr

    expected, entry = run(), next(tmp_path.glob("jit_type_two_error-*-cache"))
    entry.write_bytes(entry.read_bytes()[:40])
    assert run() == expected
    assert not entry.exists()


def test_windows_expands_nothing_in_an_argument(command, monkeypatch):
    monkeypatch.setenv("SECRET", "another")
    with monkeypatch.context() as patch:
        patch.setattr("typer.core.os", types.SimpleNamespace(**vars(os) | {"name": "nt"}))
        outcome = command("target", ROOT / "examples/compound.toml", "--design", "$SECRET")
    assert "unknown design '$SECRET'" in outcome.err


SEVERAL = """\
[trial]
arms = ["a", "b"]
patients = 41
[scenarios.s]
mean = [0.5, 0]
sd = 1
[designs.blocks]
procedure = "permuted-block"
size = 4
[designs.coin]
procedure = "biased-coin"
target = "neyman"
burn_in = 30
"""


def test_designs_that_compile_side_by_side_keep_their_own_results_and_warnings(command, tmp_path):
    (path := tmp_path / "study.toml").write_text(SEVERAL)
    options = "simulate", path, "--json", "--trials", 50
    together = command(*options).results
    alone = [command(*options, "--design", name).results[0] for name in ("blocks", "coin")]
    assert together == alone
    assert ["burn-in" in str(each["warnings"]) for each in together] == [False, True]


def test_an_error_in_compiling_one_of_several_designs_names_it(command, tmp_path):
    path = custom_study(tmp_path, "return a")
    path.write_text(path.read_text() + '[designs.equal]\nprocedure = "complete"\n')
    found = command("simulate", path, "--trials", 50)
    assert (found.code, found.err.count("error:")) == (2, 1)
    assert "designs.own" in found.err
