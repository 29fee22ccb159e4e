"""Our warnings are errors in the tests, so that a wrong one is seen."""

import re

from settings import ROOT

# A filter that names no message, or a block that ignores whatever is raised in it.
BLANKET = re.compile(r"""["']ignore(::[\w.]*(JaxcaraWarning|UserWarning|\bWarning))?["']""")


def is_blanket(line):
    return "warn" in line.lower() and bool(BLANKET.search(line))


def test_a_blanket_filter_is_recognized():
    for line in "filterwarnings('%s::jc.JaxcaraWarning')", "catch_warnings(action='%s')":
        assert is_blanket(line % "ignore")
    assert not is_blanket("filterwarnings('ignore:The burn-in takes')")


def test_no_test_ignores_all_of_our_warnings():
    found = [
        f"{path.relative_to(ROOT)}:{number}"
        for path in sorted((ROOT / "tests").rglob("*.py"))
        for number, line in enumerate(path.read_text("utf-8").splitlines(), 1)
        if is_blanket(line)
    ]
    assert not found
