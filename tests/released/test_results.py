"""The same seed gives what a release gave: the same trials, analyses, searches and JSON."""

import commands  # noqa: F401
import pytest
import subclasses  # noqa: F401
from pins import differences, pinned, plain
from seeded import CASES

import jaxcara as jc

RELEASES = pinned("results.json")
# Each of these takes a few seconds to compile. The others run with the long tests.
QUICK = {
    "queue_in_cohorts_with_looks_and_missing_responses",
    "analyze_survival_times",
    "subclassed_procedure_monitor_and_analysis",
    "command_simulate",
}
# The released values that were wrong, by commit and place. Other tests have the right ones.
CORRECTED = {
    "fe72df3": {
        "subclassed_analysis.size": "The formula left out what the subclass changes in the test.",
        "command_target_of_three_arms.results[0].power": "It counted wrong conclusions as power.",
        "gradients.simulated": "A finite difference is biased. differences=True still gives it.",
    },
}


def pinned_cases():
    for commit, results in RELEASES.items():
        for name, result in results.items():
            marks = () if name in QUICK else pytest.mark.long
            yield pytest.param(commit, name, result, id=f"{commit}-{name}", marks=marks)


# The cases keep to few trials, which the releases did not all warn of.
@pytest.mark.filterwarnings("ignore:With 2,000 trials, being 95% sure")
@pytest.mark.parametrize(("commit", "name", "released"), list(pinned_cases()))
def test_a_case_gives_what_the_release_gave(commit, name, released):
    corrected = tuple(place + end for place in CORRECTED.get(commit, ()) for end in " .[")
    found = differences(released, plain(CASES[name]()), name)
    assert [each for each in found if not each.startswith(corrected)] == []


@pytest.mark.long
def test_differences_give_the_released_simulated_gradient(monkeypatch):
    def by_differences(*arguments, gradient=jc.gradient, **options):
        return gradient(*arguments, **options, differences=options.get("exact") is False)

    monkeypatch.setattr(jc, "gradient", by_differences)
    assert not list(differences(RELEASES["fe72df3"]["gradients"], plain(CASES["gradients"]()), ""))


def test_every_case_is_pinned():
    assert {name for results in RELEASES.values() for name in results} == set(CASES) >= QUICK


@pytest.mark.parametrize(
    ("now", "found"),
    [
        ({"rate": 0.25 + 1e-9, "counts": [3, 4], "rejects": True, "added": 0}, []),
        ({"rate": 0.2501, "counts": [3, 4], "rejects": True}, [".rate was 0.25, and is 0.2501"]),
        ({"rate": 0.25, "counts": [3, 5], "rejects": True}, [".counts[1] was 4, and is 5"]),
        ({"rate": 0.25, "counts": [3], "rejects": True}, [".counts was [3, 4], and is [3]"]),
        ({"rate": 0.25, "counts": [3, 4], "rejects": 1}, [".rejects was True, and is 1"]),
        ({"counts": [3, 4], "rejects": True}, [".rate is gone"]),
    ],
)
def test_what_counts_as_a_difference(now, found):
    assert list(differences({"rate": 0.25, "counts": [3, 4], "rejects": True}, now)) == found
