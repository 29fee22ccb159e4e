"""Study files: as people save them, and as people mistype them."""

import codecs

import jax
import numpy as np
import pytest

import jaxcara as jc

STUDY = """\
[trial]
arms = ["nouveau é", "control"]
response = "normal"
better = "lower"
patients = 100
costs = [1.5, 1.0]

[covariates]
sex = ["female", "male"]

[scenarios.expected]
prevalence = [0.3, 0.7]
mean = { "nouveau é" = [1, 2], control = 0 }
sd = 2

[designs.coin]
procedure = "biased-coin"
target = { name = "compound", information = "D", weight = { name = "chi-square", df = 1 } }
rule = { name = "reinforced-step", epsilon = 0.5 }
burn_in = 1
variance = "pooled"
"""
TARGET = STUDY.splitlines()[17]


def read(tmp_path, content):
    path = tmp_path / "study.toml"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return jc.read_study(path)


def assert_is_the_study(study):
    scenario, design = study.scenarios["expected"], study.designs["coin"]
    assert scenario.arms == ("nouveau é", "control")
    assert scenario.strata == ("sex=female", "sex=male")
    assert scenario.params.benefit.tolist() == [[-1, 0], [-2, 0]]
    assert (scenario.params.variance == 4).all()
    assert scenario.params.cost.tolist() == [1.5, 1]
    assert (study.patients, design.rule.epsilon, design.variance) == (100, 0.5, "pooled")


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    ("mark", "encoding"),
    [
        (b"", "utf-8"),
        (codecs.BOM_UTF8, "utf-8"),
        (codecs.BOM_UTF16_LE, "utf-16-le"),
        (codecs.BOM_UTF16_BE, "utf-16-be"),
        (b"", "utf-16-le"),
        (b"", "utf-16-be"),
        (codecs.BOM_UTF32_LE, "utf-32-le"),
    ],
)
def test_every_way_of_saving_reads_the_same(tmp_path, mark, encoding, newline):
    assert_is_the_study(read(tmp_path, mark + STUDY.replace("\n", newline).encode(encoding)))


def test_a_code_page_is_read_with_a_warning(tmp_path):
    with pytest.warns(jc.JaxcaraWarning, match="line 2 is not UTF-8"):
        assert_is_the_study(read(tmp_path, STUDY.encode("cp1252")))


MANY = "\n".join(f'x{i} = ["a", "b"]' for i in range(200))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[trial]", "[trail]", "unknown key 'trail'. Did you mean 'trial'"),
        ("patients", "pateints", "trial: unknown key 'pateints'. Did you mean 'patients'"),
        ("= 100", "= 1e12", "trial: patients must be a whole number from 1 to 10,000,000"),
        ("= 100", "= true", "trial: patients must be a whole number"),
        ('"normal"', '"normel"', "trial: unknown response 'normel'. Did you mean 'normal'"),
        ('"normal"', '"binary"', "scenarios.expected: mean .* at most 1, not 2"),
        ('"lower"', '"low"', "Did you mean 'lower'"),
        (', "control"]', "]", "trial: a trial has from 2 to 32 arms, not 1"),
        ('"male"]', '"female"]', "covariates: .*'female' is there twice"),
        ('["female", "male"]', '"female"', "covariates: .* must be a list of levels"),
        ('sex = ["female", "male"]', MANY, "covariates: .* the limit is 100,000"),
        ("[1.5, 1.0]", "[1.5]", "trial: costs needs 2 values, one for each arm, not 1"),
        ("[0.3, 0.7]", "[0.3, 0.6]", "scenarios.expected: prevalence must sum to 1, not 0.9"),
        ("[0.3, 0.7]", "[0.3, 0.3, 0.4]", "prevalence needs 2 values, one for each stratum, not 3"),
        ("[0.3, 0.7]", "[-0.3, 1.3]", "prevalence must be at least 0, not -0.3"),
        ("[1, 2]", "[1, 2, 3]", "mean of 'nouveau é' needs one number, or 2, .* not 3"),
        ("[1, 2]", "[1, nan]", "must be finite"),
        ("[1, 2]", "[1, true]", "must be numeric"),
        ("[1, 2]", '[1, "2"]', "must be numeric"),
        ("control = 0", "contrl = 0", "unknown arm 'contrl'. Did you mean 'control'"),
        (", control = 0", "", "mean has no value for the arm 'control'"),
        ("sd = 2", "sd = [1, 2]", "sd must be one number, a value for each arm by name"),
        ("sd = 2", "sd = -2", "sd must be at least 0"),
        ("sd = 2", "sd = 2,5", r"line 14.*Use a decimal point"),
        ('"pooled"', "“pooled”", "Use straight quotes"),
        ("[scenarios.expected]", "[scenarios]", r"belongs under \[scenarios.NAME\]"),
        ("procedure", "proceedure", "designs.coin: unknown key 'proceedure'. Did you mean 'proc"),
        ("biased-coin", "biased_coin", "Did you mean 'biased-coin'"),
        ("burn_in", "burnin", "designs.coin: unknown key 'burnin'. Did you mean 'burn_in'"),
        ('"compound"', '"compund"', "designs.coin.target: unknown target 'compund'. Did you mean"),
        ("df = 1", "df = 0", "designs.coin.target.weight: df must be above 0"),
        ("epsilon", "eps", "designs.coin.rule: unknown key 'eps'. Did you mean 'epsilon'"),
        ("0.5 }", "1 }", "designs.coin.rule: epsilon must be at least 0 and below 1, not 1"),
        (TARGET, "", "designs.coin: the key 'target' is missing"),
        (TARGET, "target = 3", "designs.coin.target: must be a table"),
        (TARGET, 'target = { name = "custom", criterion = "os.system" }', '"file.py:function"'),
        (TARGET, 'target = { name = "custom", criterion = "no.py:f" }', "no.py cannot be read"),
    ],
    ids=lambda value: value[:20],
)
def test_a_mistake_names_the_file_the_key_and_the_remedy(tmp_path, old, new, message):
    assert old in STUDY
    with pytest.raises(jc.InputError, match=f"study.toml: .*{message}"):
        read(tmp_path, STUDY.replace(old, new))


@pytest.mark.parametrize(
    "content", [b"", b"PK\x03\x04\x00\xff", b"a = " + b"[" * 5000, b"#" * 2**25], ids=len
)
def test_what_is_no_study_is_refused(tmp_path, content):
    with pytest.raises(jc.InputError, match=r"study\.toml: "):
        read(tmp_path, content)


def test_any_value_of_the_wrong_type_is_an_input_error(tmp_path):
    lines, refused = STUDY.splitlines(), 0
    for number, line in enumerate(lines):
        for wrong in [
            "[]",
            "{}",
            '"x"',
            "[[1], [2, 3]]",
            "[{a = 1}]",
            "2020-01-01",
            "-inf",
            "9" * 400,
        ]:
            if " = " in line:
                changed = [
                    *lines[:number],
                    f"{line.split(' = ')[0]} = {wrong}",
                    *lines[number + 1 :],
                ]
                with pytest.raises(jc.InputError):
                    read(tmp_path, "\n".join(changed))
                refused += 1
    assert refused > 100


def test_custom_functions_stand_wherever_built_in_ones_do(tmp_path):
    (tmp_path / "own.py").write_text(
        "import jax.numpy as jnp\n"
        "THIRD = jnp.array(1 / 3)\n"
        "def determinant(allocation, params): return (1 / allocation).prod()\n"
        "def weight(params): return THIRD\n"
        "def rule(share, target, prevalence, stratum): return share\n"
    )
    own = (
        'target = { name = "compound", floor = 0.1, solver = { name = "newton", max_steps = 50 }, '
        'information = { name = "custom", criterion = "own.py:determinant" }, '
        'weight = { name = "custom", function = "own.py:weight" } }\n'
        'rule = { name = "by-stratum", rules = ["plain", '
        '{ name = "custom", function = "own.py:rule" }] }'
    )
    study = read(tmp_path, STUDY[: STUDY.index(TARGET)] + own)
    design, scenario = study.designs["coin"], study.scenarios["expected"]
    expected = jc.solve(jc.targets.compound("D", 1 / 3), scenario).allocation
    np.testing.assert_allclose(jc.solve(design.target, scenario).allocation, expected, atol=1e-12)
    share, target = np.array([1.0, 0]), np.array([0.5, 0.5])
    each = jax.vmap(lambda stratum: design.rule(share, target, target, stratum))(np.arange(2))
    np.testing.assert_array_equal(each, [target, share])
