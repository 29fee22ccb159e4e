"""`[analysis]` in a study file, through every command."""

import numpy as np
import pytest
from scipy import stats
from settings import Z

import jaxcara as jc

TRIAL = """\
[trial]
arms = ["high", "low", "placebo"]
patients = 90
[covariates]
sex = ["f", "m"]
[scenarios.s]
mean = { high = 1, low = 0, placebo = 0 }
sd = 1
[designs.shared]
procedure = "permuted-block"
size = 3
"""
OWN = """
import jax.numpy as jnp
def known(data, sd):
    counts = data.observed.sum(0)
    mean = (data.observed * data.average).sum(0) / counts
    return mean[:-1] - mean[-1], sd**2 * (jnp.diag(1 / counts[:-1]) + 1 / counts[-1])
"""


@pytest.fixture
def study(tmp_path):
    def write(text):
        (tmp_path / "own.py").write_text(OWN)
        (tmp_path / "s.toml").write_text(text)
        return tmp_path / "s.toml"

    return write


@pytest.mark.long
def test_a_design_takes_the_shared_analysis_or_changes_some_of_it(command, study, tmp_path):
    path = study(
        f"""{TRIAL}
        [designs.own]
        procedure = "permuted-block"
        size = 3
        analysis = {{ test = "custom", function = "own.py:known", settings = {{ sd = 1 }} }}
        [analysis]
        test = "wald"
        large_sample = false
        sides = 1
        comparisons = "bonferroni"
        """
    )
    shared, own = command("simulate", path, "--json").results
    assert (shared["test"], own["test"], own["analysis"]["sides"]) == ("wald", "custom", 1)
    power = stats.norm.sf(stats.norm.isf(0.025) - np.array([15**0.5, 0]))
    assert (
        abs(own["arm_rejection_rate"] - power) < Z * np.array(own["arm_rejection_rate_error"])
    ).all()
    assert own["familywise_error"] == own["arm_rejection_rate"][1]
    printed = command("simulate", path).out
    assert (
        "Analysis of own: custom test, of each arm against placebo by Bonferroni, one-sided"
        in printed
    )

    table = tmp_path / "t.csv"
    command("simulate", path, "--design", "own", "--trials", 1, "--export", table)
    shared, own = command("analyze", path, table, "--json", "--trials", 99).results
    z = np.array(own["overall"]["estimate"]) / 15**-0.5
    assert (
        own["p_value"]
        == own["p_values"]["custom"]
        == pytest.approx(2 * stats.norm.sf(z.max()), rel=0.3)
    )
    assert shared["p_value"] == shared["p_values"]["wald"] != own["p_value"]
    assert "a 90% simultaneous interval" in command("analyze", path, table, "--trials", 99).out


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('[analysis]\ntest = "mantel"', "analysis: unknown test 'mantel'"),
        ("[analysis]\nside = 1", "analysis: unknown key 'side'. Did you mean 'sides'"),
        ('[analysis]\nadjust = ["age"]', "analysis: adjust has an unknown covariate 'age'"),
        ('[analysis]\ntest = "custom"', "the key 'function' is missing"),
        ('analysis = "score"', "designs.shared.analysis: must be a table"),
        ("analysis = { margin = 0 }", "designs.shared.analysis: margin must be above 0"),
    ],
)
def test_a_bad_analysis_is_refused_with_its_place(study, text, message):
    with pytest.raises(jc.InputError, match=message):
        jc.read_study(study(TRIAL + text))


def test_size_names_its_test_and_gives_each_arms_power(command, study):
    path = study(TRIAL.replace("high = 1, low = 0", "high = 0.3, low = 0.2"))
    (found,) = command("size", path, "--json").results
    assert (found["test"], found["analysis"]["comparisons"]) == ("wald", "omnibus")
    # Dunnett's two-sided 5% point for two arms is 2.2121.
    leads = np.array([0.3, 0.2]) / 6**0.5
    expected = stats.norm.sf(2.2121 - leads * found["patients"] ** 0.5)
    np.testing.assert_allclose(found["arm_power"], expected, atol=1e-4)
    sizes = ((2.2121 + stats.norm.ppf(0.9)) / leads) ** 2
    np.testing.assert_allclose(found["arm_patients"], sizes + 0.5, atol=0.6)
    assert "Wald test, stratified by sex, omnibus" in command("size", path).out


TINY = """\
[trial]
arms = ["drug", "placebo"]
[scenarios.s]
mean = { drug = -2, placebo = 0 }
sd = 1
[designs.d]
procedure = "permuted-block"
size = 2
"""


@pytest.mark.parametrize(
    ("analysis", "patients", "level"),
    [("", 12, 0.05), ('test = "wald"\nlarge_sample = true', 8, 2 * stats.t.sf(1.96, 6))],
)
def test_confirming_a_size_checks_its_level_too(command, study, analysis, patients, level):
    path = study(f"{TINY}[analysis]\n{analysis}")
    outcome = command("size", path, "--power", 0.8, "--confirm", "--json")
    (found,) = outcome.results
    assert (found["patients"], found["confirmed"]) == (patients, level == 0.05)
    assert abs(found["type_one_error"] - level) < Z * found["type_one_error_error"]
    assert "the size to detect harm" in outcome.err


def test_a_margins_null_is_made_on_its_edge(command, study):
    path = study(TINY.replace("-2", "0") + "[analysis]\nmargin = 0.5")
    outcome = command("size", path, "--confirm", "--json")
    (found,) = outcome.results
    assert found["patients"] == np.ceil(16 * stats.norm.ppf([0.95, 0.9]).sum() ** 2)
    assert abs(found["type_one_error"] - 0.05) < Z * found["type_one_error_error"]
    assert outcome.err == ""


@pytest.mark.long
def test_the_starter_study_holds_its_level_and_trades_power_for_benefit(command, tmp_path):
    command("init", tmp_path / "s.toml")
    results = command("simulate", tmp_path / "s.toml", "--json", "--trials", 4000).results
    found = {(each["scenario"], each["design"]): each for each in results}
    designs = "equal", "reinforced", "bolder"
    for null in (found["null", design] for design in designs):
        assert abs(null["rejection_rate"] - 0.05) < Z * null["rejection_rate_error"]
    equal, reinforced, bolder = (found["expected", design] for design in designs)
    assert 0.9 > equal["power"] > reinforced["power"] > bolder["power"] > 0.7
    assert bolder["failures_avoided"] > reinforced["failures_avoided"] > 5


@pytest.mark.long
def test_many_centres_are_shown_by_their_margins(command, study, tmp_path):
    factors = "".join(f'x{j} = ["a", "b", "c"]\n' for j in range(4))
    path = study(
        f"""
        [trial]
        arms = ["drug", "placebo"]
        patients = 300
        [covariates]
        centre = {[f"c{number}" for number in range(60)]}
        {factors}
        [scenarios.s]
        mean = {{ drug = 0.5, placebo = 0 }}
        sd = 1
        prevalence = {{ x0 = [0.6, 0.3, 0.1] }}
        shift = {{ x1 = {{ c = 2 }} }}
        [designs.minimize]
        procedure = "pocock-simon"
        """
    )
    table, report = tmp_path / "t.csv", tmp_path / "r.html"
    flags = "--trials", 50, "--details", "--export", table, "--report", report
    printed = command("simulate", path, *flags).out
    (row,) = (line.split() for line in printed.splitlines() if line.startswith("x0=c"))
    assert abs(float(row[1]) - 15) < Z * (300 * 0.09 / 4 / 50) ** 0.5
    assert "regression test" in report.read_text("utf-8")
    patient = ["--patient", "centre=c1,x0=a,x1=a,x2=a,x3=a"]
    for name, *options in ["target"], ["next", table, *patient], ["analyze", table, "--trials", 50]:
        printed = command(name, path, *options).out
        assert "4,860 strata, so margins are shown" in printed
        assert len(printed.splitlines()) < 200


def test_a_level_that_cannot_be_checked_is_not_confirmed(command, study):
    text = TINY.replace("[scen", 'response = "binary"\n[covariates]\nx = [0, 1]\n[scen')
    text = text.replace("-2, placebo = 0 }\nsd = 1", "[0.02, 0.5], placebo = [0.02, 0.5] }")
    outcome = command("size", study(text + "[analysis]\nmargin = 0.15"), "--trials", 100)
    assert "The level is not checked" in outcome.err
    assert outcome.out.splitlines()[-2].split()[-2:] == ["-", "no"]


def test_a_design_inherits_no_key_that_its_own_make_senseless(study):
    text = (
        TINY + "analysis = { sides = 2 }\n[analysis]\nmargin = 1\ncritical_value = 2\nadjust = []"
    )
    own = jc.read_study(study(text)).analysis_of("d")
    assert (own.margin, own.critical_value, own.adjust) == (None, None, ())
