"""Rules for the source that no linter checks. docs/maintaining.md gives the reasons."""

import ast
import inspect
import re
from pathlib import Path

import jaxcara as jc
from jaxcara.study.catalogue import CATALOGUE
from jaxcara.study.designs import _ANY_MONITORS_KEYS

PACKAGE = Path(jc.__file__).parent
SOURCES = {
    path.relative_to(PACKAGE).as_posix(): path.read_text("utf-8") for path in PACKAGE.rglob("*.py")
}

# Each of these picks an object for the kind of response, but for the last, which knows that an
# earlier release's statistic for survival times was corrected.
MAY_ASK_FOR_THE_KIND_OF_RESPONSE = {
    "model/families.py",
    "model/scenario.py",
    "inference/standard_tests.py",
    "engine/timing.py",
    "adjusted/nuisance.py",
    "sizing/power.py",
    "conduct/responses.py",
    "tables/responses.py",
    "study/responses.py",
    "report/responses.py",
    "simulation/corrections.py",
}
ASKS_FOR_THE_KIND = re.compile(
    r'\.is_censored\b|\.arrival\b|\.default_test\b|[=!]= "survival"|isinstance\(.*Survival'
)


def test_only_one_file_in_a_layer_asks_for_the_kind_of_response():
    outside = {name: text for name, text in SOURCES.items() if "model/survival/" not in name}
    asking = {name for name, text in outside.items() if ASKS_FOR_THE_KIND.search(text)}
    assert asking == MAY_ASK_FOR_THE_KIND_OF_RESPONSE


def test_only_a_models_own_file_knows_which_model_it_is():
    names = r"(Ordinal|NegativeBinomial|DoseResponse)\b"
    asks = re.compile(rf'isinstance\(.*{names}|[=!]= ({names}|"(ordinal|negative-binomial|emax)")')
    assert [name for name, text in SOURCES.items() if asks.search(text)] == []


def test_any_is_a_last_resort():
    lines = {
        (name, node.lineno)
        for name, text in SOURCES.items()
        for node in ast.walk(ast.parse(text))
        if isinstance(node, ast.Name) and node.id == "Any"
    }
    assert 0 < len(lines) <= 250


def test_the_maintainers_page_names_only_files_that_exist():
    root = Path(__file__).parents[1]
    page = (root / "docs/maintaining.md").read_text("utf-8")
    paths = re.findall(r"`(\w+/[\w/]*(?:\.py)?)`", page)
    folders = PACKAGE, root, root / "tests/released/fe72df3"
    assert paths
    assert not [path for path in paths if not any((each / path).exists() for each in folders)]


def test_no_two_monitors_share_a_key_by_which_a_study_file_tells_them_apart():
    signatures = map(inspect.signature, CATALOGUE["monitor"].values())
    keys = [key for each in signatures for key in each.parameters]
    assert {key for key in keys if keys.count(key) > 1} == set(_ANY_MONITORS_KEYS)
