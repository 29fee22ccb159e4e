"""A seeded set of studies in which every two values of the factors meet at least once.

To cover a new feature, add its values to `FACTORS`, say in `makes_sense` what it cannot go with,
and write its keys in `study_text`. The responses that have a fitted model are slow to compile, so
they meet fewer procedures, in a second set from `MODEL_FACTORS`.
"""

import functools
import itertools
import random
from typing import NamedTuple

PATIENTS, FIRST_LOOK = 120, 72
EVENTS, EVENTS_AT_FIRST_LOOK = 80, 48

ARMS = {2: ["new", "control"], 3: ["new", "other", "control"]}
PROCEDURES = {
    "complete": "",
    "permuted-block": "size = 6",
    "efron": "",
    "pocock-simon": "",
    "atkinson": "",
    "feature-balance": "",
    "robust": "",
    "modified-atkinson": "",
    "play-the-winner": "",
    "drop-the-loser": "",
    "biased-coin": 'target = { name = "probability-best", tempering = 0.5, floor = 0.15 }',
    "zhang-hu": 'target = "neyman"\nburn_in = 3\nburn_in_by = "trial"\nfloor = 0.1',
    "thompson": 'tempering = 0.5\nfloor = 0.1\ncohort = 12\nby = "trial"',
    # A table of real patients does not say how large the trial is to be, so the design does.
    "learned": (
        "weights = [[0.2, 0.5, -0.5, 0, 0, 0.6], [0, 1, 0, 0.5, -1, 0.3]]\n"
        f"floor = 0.15\npatients = {PATIENTS}"
    ),
    "urn": 'replacement = "neyman"',
}
_COMPOUND = 'name = "compound", information = "Ds", weight = 0.5, floor = 0.15'
# These are biased coins whose target reads the model's information.
MODEL_COINS = {"model-coin": "burn_in = 4", "model-coin-cohorts": "burn_in = 4\ncohort = 12"}
# Each has the reference's mean, a much higher one and a much lower one.
MEANS = {
    "normal": (0.5, 1.4, -0.4),
    "binary": (0.5, 0.85, 0.15),
    "exponential": (2, 5, 0.8),
    "poisson": (3, 5, 1.6),
    "survival": (10, 28, 3.5),
    "negative-binomial": (3, 7, 1.1),
    "doses": (0.5, 1.4, -0.4),
    # These are odds ratios.
    "ordinal": (1, 5, 0.2),
}
RATIO_MARGINS = ("survival", "negative-binomial", "ordinal")
MARGINS = {"normal": 0.3, "binary": 0.12, "exponential": 0.4, "poisson": 0.5, "survival": 1.3}
MARGINS |= {"negative-binomial": 0.8, "doses": 0.3, "ordinal": 0.7}
STRATA = {
    "none": ("", ""),
    "two": ('sex = ["female", "male"]', ""),
    "uneven": (
        'sex = ["female", "male"]\nstage = ["early", "late"]',
        "prevalence = [0.62, 0.24, 0.1, 0.04]",
    ),
    "continuous": (
        'sex = ["female", "male"]\nage = "continuous"',
        "distribution = { age = { mean = 60, sd = 10 } }\nslope = { age = 0.03 }",
    ),
}
MONITORS = {
    "none": "",
    "spending": 'spending = "pocock"',
    "futility": 'spending = { name = "hwang-shih-decani", gamma = -2 }\nfutility = -0.3',
    "posterior": "superiority = 0.985\ninferiority = 0.01",
    "posterior-reference": 'superiority = 0.985\ninferiority = 0.1\nagainst = "reference"',
}
# These, and the test "periods", meet the other factors only in `LATER_CASES`.
FORECASTS = {
    "conditional-power": "conditional_power = 0.15",
    "posterior-predictive": (
        'superiority = 0.985\nagainst = "reference"\npredictive_probability = 0.1'
    ),
}
ARRIVALS = {
    "at-once": "",
    "delayed": 'accrual = 4\ndelay = 3\ndelay_distribution = "exponential"',
    "missing": "missing = 0.12",
    "delayed-missing": "accrual = 4\ndelay = 2\nmissing = 0.12",
}


class Case(NamedTuple):
    procedure: str
    response: str
    arms: int
    strata: str
    better: str
    test: str
    hypothesis: str
    monitor: str
    arrival: str

    def __str__(self):
        return "_".join(map(str, self))


FACTORS = Case(
    procedure=tuple(PROCEDURES),
    response=("normal", "binary", "exponential", "poisson", "survival"),
    arms=tuple(ARMS),
    strata=tuple(STRATA),
    better=("higher", "lower"),
    # The automatic test of survival times is the log-rank test.
    test=("automatic", "wald", "score", "mantel-haenszel", "regression", "cox"),
    hypothesis=("default", "one-sided", "margin"),
    monitor=tuple(MONITORS),
    arrival=tuple(ARRIVALS),
)
MODEL_FACTORS = FACTORS._replace(
    procedure=("pocock-simon", *MODEL_COINS),
    response=("ordinal", "negative-binomial", "doses"),
    strata=("none", "uneven", "continuous"),
    test=("automatic", "wilcoxon", "mcp-mod"),
    monitor=("none", "futility", "posterior"),
    arrival=("at-once", "delayed-missing"),
)


# Forecasts and periods would each add many cases as a factor's value, so a few are written out.
LATER_CASES = [
    Case(*each.split()[:2], int(each.split()[2]), *each.split()[3:])
    for each in (
        "thompson binary 3 two lower periods one-sided conditional-power delayed-missing",
        "thompson survival 2 none lower automatic margin posterior-predictive delayed",
        "efron poisson 3 none higher automatic margin posterior-predictive missing",
        "urn normal 2 uneven higher periods margin posterior-predictive delayed",
        "complete survival 2 two higher periods default conditional-power delayed",
    )
]


def makes_sense(case):
    """The limits that the manual states."""
    is_survival, is_robust = case.response == "survival", case.procedure in ROBUST
    return not (
        (case.procedure in BINARY_URNS and case.response != "binary")
        or (is_survival and (is_robust or case.procedure == "urn"))
        or (is_survival and (case.test not in ("automatic", "cox") or "missing" in case.arrival))
        or (case.test == "cox" and not is_survival)
        # A margin suits a posterior rule against the reference, which `LATER_CASES` has.
        or (case.hypothesis == "margin" and case.monitor.startswith("posterior"))
        or (case.test == "wilcoxon" and (case.response != "ordinal" or case.hypothesis == "margin"))
        or (case.response == "doses" and case.arms < 3)
        or (case.test == "mcp-mod" and (case.response, case.monitor) != ("doses", "none"))
        or (case.test == "mcp-mod" and case.hypothesis == "margin")
    )


ROBUST = ("robust", "modified-atkinson")
BINARY_URNS = ("play-the-winner", "drop-the-loser")


def pairs_of(case):
    return set(itertools.combinations(enumerate(case), 2))


@functools.cache
def covering_set(factors=FACTORS):
    """Greedily: of many sensible studies, take the one that brings the most new pairs together."""
    rng = random.Random(20)
    drawn = (Case(*map(rng.choice, factors)) for _ in range(4000))
    candidates = {case: pairs_of(case) for case in drawn if makes_sense(case)}
    chosen, left = [], set().union(*candidates.values())
    while left:
        chosen.append(best := max(candidates, key=lambda case: len(candidates[case] & left)))
        left -= candidates[best]
    return chosen


# A case with a fitted model takes a minute or two, so only those that bring the most pairs are run.
MODEL_CASES = covering_set(MODEL_FACTORS)[:5]


def _scenario(case, means):
    table = ", ".join(f"{arm} = {means[arm]}" for arm in ARMS[case.arms])
    keys = [STRATA[case.strata][1]]
    if case.response == "survival":
        # A survival time is its own delay, which matters if patients enrol as others have events.
        accrual = 1000 if case.arrival == "at-once" else 4
        return [*keys, f"median = {{ {table} }}", f"accrual = {accrual}", "dropout = 0.005"]
    keys.append(ARRIVALS[case.arrival])
    if case.response == "ordinal":
        return [*keys, f"odds_ratio = {{ {table} }}", "probabilities = [0.3, 0, 0.4, 0.27, 0.03]"]
    keys.append(f"mean = {{ {table} }}")
    if case.response == "negative-binomial":
        return [*keys, "dispersion = 0.4", "exposure = { low = 0.5, high = 1.5 }"]
    return [*keys, "sd = 1"] if case.response in ("normal", "doses") else keys


def _response(case):
    if case.response == "doses":
        return "doses = [100, 10, 0]"
    labels = '\ncategories = ["none", "slight", "some", "much", "all"]'
    return f"response = {case.response!r}" + (labels if case.response == "ordinal" else "")


def _design(case):
    if case.procedure not in MODEL_COINS:
        return [f"procedure = {case.procedure!r}", PROCEDURES[case.procedure]]
    model = ', model = "emax"' if case.response == "doses" else ""
    target = f"target = {{ {_COMPOUND}{model} }}"
    return [
        'procedure = "biased-coin"',
        target,
        'burn_in_by = "trial"',
        MODEL_COINS[case.procedure],
    ]


def _null_mean(case):
    """That of an arm on the edge of the null."""
    usual, sign = MEANS[case.response][0], 1 if case.better == "higher" else -1
    if case.hypothesis != "margin":
        return usual
    margin = MARGINS[case.response]
    if case.response in RATIO_MARGINS[1:]:
        return usual * margin**sign
    return usual / margin**sign if case.response == "survival" else usual - sign * margin


def study_text(case):
    """In `effect` the arm `new` is much better. With three arms, that is a partial null."""
    usual, higher, lower = MEANS[case.response]
    is_survival, null = case.response == "survival", _null_mean(case)
    good = higher if case.better == "higher" else lower
    arms = ARMS[case.arms]
    margin = MARGINS[case.response]
    if case.response in RATIO_MARGINS and case.better == "lower":
        margin = 1 / margin
    hypothesis = {"default": "", "one-sided": "sides = 1", "margin": f"margin = {margin}"}
    looks = [EVENTS_AT_FIRST_LOOK, EVENTS] if is_survival else [FIRST_LOOK, PATIENTS]
    lines = [
        "[trial]",
        f"arms = {arms}\n{_response(case)}\nbetter = {case.better!r}",
        f"patients = {PATIENTS}" + (f"\nevents = {EVENTS}" if is_survival else ""),
        "[covariates]",
        STRATA[case.strata][0],
        "[scenarios.effect]",
        *_scenario(case, {"new": good, "other": null, "control": usual}),
        "[scenarios.null]",
        *_scenario(case, {"new": null, "other": null, "control": usual}),
        "[analysis]",
        "periods = 3" if case.test == "periods" else f"test = {case.test!r}",
        hypothesis[case.hypothesis],
        "[designs.design]",
        *_design(case),
    ]
    if case.monitor != "none":
        lines += ["[monitoring]", f"looks = {looks}", (MONITORS | FORECASTS)[case.monitor]]
    return "\n".join(filter(None, lines)) + "\n"
