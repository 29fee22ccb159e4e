"""Rebuild the first screen of `jaxcara simulate` from its JSON, with no code of jaxcara's.

The screen must be just what is rebuilt here, so a sentence that is unknown, untrue or missing
fails. A new sentence in the report needs its rule here.
"""

import math
import re
from statistics import NormalDist

import numpy as np
import pytest
from settings import Z

SPENDING = {
    "obrien-fleming": "O'Brien-Fleming",
    "pocock": "Pocock",
    "hwang-shih-decani": "Hwang-Shih-DeCani",
    "kim-demets": "Kim-DeMets",
}


def check_first_screen(text, results):
    """`text` is the output at full width, and `results` are those of the same run's JSON."""
    for result in results:
        check_rates(result)
    lines = [line.strip() for line in text.split("\nScenario ")[0].splitlines() if line.strip()]
    study, first = Study(results), results[0]
    kind = f"{first['response'].capitalize()} response; {first['better']} is better."
    assert lines[:2] == [kind, run_line(first)], lines[:2]
    assert set(lines[3]) == {"─"}, lines[3]
    end = 4 + len(study.designs)
    check_table([re.split(r"\s{2,}", line) for line in [lines[2], *lines[4:end]]], study)
    expected = [
        " ".join(caption(study)),
        *(f"- {sentence}" for sentence in findings(study)),
        *methods(study),
    ]
    unknown = [line for line in lines[end:] if line not in expected]
    missing = [line for line in expected if line not in lines[end:]]
    assert lines[end:] == expected, f"not from the JSON: {unknown}; not shown: {missing}"


class Study:
    def __init__(self, results):
        self.results, self.first = results, results[0]
        self.designs = unique(r["design"] for r in results)
        scenarios = [self.where(scenario=name) for name in unique(r["scenario"] for r in results)]
        preferred = (
            [own for own in scenarios if all(r["power"] is not None for r in own)]
            or [own for own in scenarios if any(r["power"] is not None for r in own)]
            or [own for own in scenarios if not all(r["is_null"] for r in own)]
            or scenarios
        )
        self.shown = preferred[0]
        self.worst = {}
        for r in results:
            known = self.worst.get(r["design"], {"type_one_error": -1})["type_one_error"]
            if r["type_one_error"] is not None and r["type_one_error"] > known:
                self.worst[r["design"]] = r
        self.inflated = [design for design, r in self.worst.items() if r["inflated"]]
        self.is_calibrated = any(
            r["is_null"] and r["inflated"] and not r["monitoring"] for r in results
        )

    def where(self, **fields):
        return [r for r in self.results if fields.items() <= r.items()]

    def of(self, designs):
        return "" if len(designs) == len(self.designs) else f" of {join(designs)}"

    def by_text(self, say):
        said = {r["design"]: say(r) for r in self.shown}
        for text in unique(filter(None, said.values())):
            yield self.of([design for design in said if said[design] == text]), text


def unique(items):
    return list(dict.fromkeys(items))


def join(words, last="and"):
    return words[0] if len(words) == 1 else f"{', '.join(words[:-1])} {last} {words[-1]}"


def percent(rate, places=1):
    return "-" if rate is None else f"{100 * rate:z.{places}f}%"


def each(rates, places=0):
    return join([f"{design} ({percent(rate, places)})" for design, rate in rates.items()])


def benefits(r):
    """The true means, by stratum and arm, turned so that more is better."""
    return np.array(r["true_mean"]) * (1 if r["better"] == "higher" else -1)


def picks_best(r):
    return (r["monitoring"] or {}).get("against") == "all"


def is_omnibus(r):
    return len(r["arms"]) > 2 and r["analysis"]["comparisons"] == "omnibus"


def check_rates(r):
    """The JSON's own power and type I error follow from its other fields."""
    error = r["familywise_error"] if r["is_partial_null"] else None
    assert r["type_one_error"] == (r["rejection_rate"] if r["is_null"] else error)
    allowance = 1e-9
    if not r["exact"]:
        spread = math.sqrt(r["alpha"] * (1 - r["alpha"]) / r["trials"])
        allowance = max(NormalDist().inv_cdf(0.99) * spread, 2 / r["trials"])
    assert r["inflated"] == ((r["type_one_error"] or 0) - r["alpha"] > allowance)
    assert (r["power"] is not None) == any(r["favoured"])
    assert r["power"] is None or (not r["is_null"] and r["power"] <= r["rejection_rate"] + 1e-12)
    if r["monitoring"] and sum(r["favoured"]) == 1 and (len(r["arms"]) == 2 or picks_best(r)):
        assert r["power"] == pytest.approx(r["winner_rate"][r["favoured"].index(True)])
    # The means need not follow a ratio of hazards, nor show a margin on a ratio of odds.
    margin = r["analysis"]["margin"] or 0
    if r["response"] != "survival" and not (margin and r["response"] == "ordinal"):
        means = r["prevalence"] @ benefits(r)
        is_ratio = margin and r["response"] == "negative-binomial"
        edge = means[-1] * margin if is_ratio else means[-1] - margin
        for arm in np.flatnonzero(r["favoured"]):
            rival = means[:-1].min() if arm == len(means) - 1 else edge
            assert means[arm] >= (means.max() if picks_best(r) else rival) - 1e-9
        assert not r["is_null"] or means[:-1].max() <= edge + 1e-9


def run_line(r):
    if r["exact"]:
        return f"Exact results for {r['patients']:,} patients."
    return f"{r['trials']:,} simulated trials of {r['patients']:,} patients; seed {r['seed']}."


def gain(r):
    """The change in a patient's true mean, against equal shares for all and no early stop."""
    means, patients = np.array(r["true_mean"]), np.array(r["patients_mean"])
    equal = patients.sum(1) @ means.mean(1)
    if not r["monitoring"]:
        return ((patients * means).sum() - equal) / patients.sum()
    equal += (r["patients"] - patients.sum()) * (r["prevalence"] @ means.mean(1))
    return r["horizon_response"] - equal / r["patients"]


def row_of(r, study):
    worst = study.worst.get(r["design"])
    level = percent(worst and worst["type_one_error"])
    row = {
        "design": r["design"],
        "type I error": f"{level} !" if r["design"] in study.inflated else level,
        "power": percent(r["power"]),
    }
    if study.is_calibrated:
        row["calibrated power"] = percent(r["calibrated_power"])
    benefit = gain(r)
    if "imbalance_loss_mean" in r:
        # It adds up each patient's own means, which the cells' means give only on average.
        error = r.get("horizon_response_error") or r["mean_response_error"]
        assert r["mean_response_change"] == pytest.approx(benefit, abs=Z * error)
        benefit = r["mean_response_change"]
    assert r["mean_response_change"] == pytest.approx(benefit, abs=1e-9)
    nouns = {"survival": "time", "negative-binomial": "rate", "ordinal": "score"}
    title = f"change in mean {nouns.get(r['response'], 'response')}"
    if r["response"] == "binary":
        title = "failures avoided"
        benefit *= r["patients"] if r["better"] == "higher" else -r["patients"]
        assert r["failures_avoided"] == pytest.approx(benefit, abs=1e-7)
    row[title] = "-" if r["is_null"] else benefit
    if any(x["monitoring"] or x["enrolled_mean"] < x["patients"] - 0.5 for x in study.shown):
        row |= {"expected sample size": r["enrolled_mean"], "maximum sample size": r["patients"]}
    else:
        row["sample size"] = r["patients"]
    if r["response"] == "survival":
        row |= {"events": r["events_mean"], "duration": r["duration_mean"]}
    return row


def check_table(table, study):
    for cells, result in zip(table[1:], study.shown, strict=True):
        row = row_of(result, study)
        assert table[0] == list(row), table[0]
        for cell, (title, value) in zip(cells, row.items(), strict=True):
            if isinstance(value, str):
                assert cell == value, f"{title}: {cell} is not {value}"
            else:
                rounding = 0.5 * 10.0 ** -len(cell.partition(".")[2]) + 1e-9
                gap = abs(float(cell.replace(",", "")) - value)
                assert gap <= rounding, f"{title}: {cell} is not {value}"


def goal(r):
    arms = r["arms"]
    favoured = [arm for arm, is_favoured in zip(arms, r["favoured"], strict=True) if is_favoured]
    if not favoured:
        return None
    if is_omnibus(r):
        return "the arms differ"
    if len(arms) > 2 and picks_best(r):
        return f"{join(favoured, 'or')} is the best"
    if len(arms) > 2 and arms[-1] in favoured:
        return f"an arm {'differs from' if favoured[1:] else 'is worse than'} {arms[-1]}"
    return f"{join(favoured, 'or')} is {'not inferior' if r['analysis']['margin'] else 'better'}"


def caption(study):
    first = study.shown[0]
    yield f"The table is for the scenario {first['scenario']!r}."
    for whose, text in study.by_text(goal):
        yield f"The power{whose} is the chance to show that {text}."
    if not all(r["is_null"] for r in study.shown):
        stops = any(r["monitoring"] for r in study.shown)
        horizon = f" of all {first['patients']:,} patients with no early stop" if stops else ""
        if first["response"] == "binary":
            yield f"Failures avoided are against equal randomization{horizon}."
        else:
            better = first["better"]
            yield f"The change is from equal randomization{horizon}, and {better} is better."
        if stops:
            yield "After an early stop, the remaining patients count as getting the chosen arm."
    nulls = unique(repr(r["scenario"]) for r in study.results if r["type_one_error"] is not None)
    if nulls:
        which = "the highest of" if len(nulls) > 1 else "that of the scenario"
        yield f"The type I error is {which} {join(nulls)}."
    if partial := unique(repr(r["scenario"]) for r in study.where(is_partial_null=True)):
        yield f"In {join(partial)} it is the family-wise error: that of any false claim."
    if not first["exact"]:
        errors = [r["calibrated_power_error"] or 0 for r in study.shown if study.is_calibrated]
        most = max([0.5 / math.sqrt(first["trials"]), *errors])
        yield f"The Monte Carlo standard error of a rate is at most {100 * most:.2g} points."


def untried_nulls(own):
    first = own[0]
    if not any(r["is_on_edge"] for r in own):
        yield "the arms just the margin apart" if first["analysis"]["margin"] else "the arms equal"
    if len(first["arms"]) == 2 or is_omnibus(first):
        return
    if picks_best(first):
        if not any(r["is_partial_null"] and r["power"] is None for r in own):
            yield "a tie for the best above a worse arm"
    elif not any(r["is_partial_null"] for r in own):
        yield "an effect on only some of the arms"


def on_levels(study):
    level = f"{100 * study.first['alpha']:g}%"
    if study.inflated:
        worst = [study.worst[design] for design in study.inflated]
        named = [
            f"{r['design']} ({percent(r['type_one_error'])} in {r['scenario']!r})" for r in worst
        ]
        yield (
            f"The type I error is above the level of {level} for {join(named)}. Such a design "
            "finds effects that are not there too often, and its power is overstated."
        )
    elif study.worst:
        assert not study.where(inflated=True)
        noise = "" if study.first["exact"] else ", beyond Monte Carlo error"
        yield f"In the nulls that were run, no type I error is above {level}{noise}."
    if unchecked := [design for design in study.designs if design not in study.worst]:
        yield f"The type I error{study.of(unchecked)} is not checked: no scenario is a null."
    gaps = [(d, kind) for d in study.worst for kind in untried_nulls(study.where(design=d))]
    for kind in unique(kind for _, kind in gaps):
        whose = study.of([design for design, gap in gaps if gap == kind])
        yield f"The type I error{whose} may be higher: no scenario has {kind}."


def on_conclusions(own, study, where):
    if none := [r["design"] for r in own if r["power"] is None]:
        yield f"No win{study.of(none)} would be right{where}, so there is no power."
    tests = [r for r in own if len(r["arms"]) == 2 or not picks_best(r)]
    if harm := [r["design"] for r in tests if r["favoured"][-1] and sum(r["favoured"]) == 1]:
        reference = study.first["arms"][-1]
        yield f"No arm beats {reference}{where}: the power{study.of(harm)} is to show harm."
    others = {r["design"]: r["rejection_rate"] - r["power"] for r in own if r["power"] is not None}
    if often := {design: rate for design, rate in others.items() if rate >= 0.05}:
        yield (
            f"Some trials of {each(often)} reject without favouring a truly better arm{where}. "
            "They do not count as power."
        )


def on_patients(own, where):
    differing = [
        (sum(patients), np.mean(means < means.max()))
        for means, patients in zip(benefits(own[0]), own[0]["patients_mean"], strict=True)
        if np.ptp(means) and sum(patients)
    ]
    if not differing:
        return
    equal = sum(size * share for size, share in differing) / sum(size for size, _ in differing)
    shares = {r["design"]: 1 - r["better_arm_share"] for r in own}
    if worse := {design: share for design, share in shares.items() if share >= equal + 0.05}:
        arm = "the worse arm" if len(own[0]["arms"]) == 2 else "a worse arm"
        yield (
            f"More patients get {arm} under {each(worse)} than under equal randomization "
            f"({percent(equal, 0)}){where}."
        )
    chances = {r["design"]: r["skewed_to_worse"] for r in own if r["design"] not in worse}
    if skewed := {design: chance for design, chance in chances.items() if chance >= 0.1}:
        yield f"The worst arm ends well ahead of the best in many trials of {each(skewed)}{where}."


def on_power(own, study, where):
    powers = {r["design"]: r["power"] for r in own if r["power"] is not None}
    if powers and all(round(power, 2) < 0.8 for power in powers.values()):
        yield f"No design has a power of 80% at this size{where}."
    if len(study.designs) > 1 and all(powers.get(design, 0) >= 0.99 for design in study.designs):
        yield f"Every design has a power of 99% or more{where}, so power cannot tell them apart."
    ranked = sorted(powers, key=lambda design: -powers[design])
    for best in [design for design in ranked if design not in study.inflated][:1]:
        if weak := {design: x for design, x in powers.items() if x <= powers[best] - 0.05}:
            yield f"Power is lower for {each(weak)} than for {each({best: powers[best]})}{where}."


def on_failures(study):
    def most(field):
        return {d: max(r.get(field, 0) for r in study.where(design=d)) for d in study.designs}

    trials = study.first["trials"] or 1
    if long := {design: share for design, share in most("burn_in_share").items() if share > 2 / 3}:
        yield f"The burn-in takes most of the patients of {each(long)}, leaving little to adapt."
    if failed := [design for design, count in most("unconverged").items() if count > 1e-8]:
        yield f"Some solves failed for {join(failed)}, and equal shares stood in."
    if short := [d for d, count in most("short_of_events").items() if count >= 0.01 * trials]:
        yield f"Some trials of {join(short)} never reach their events."
    if often := {d: n / trials for d, n in most("undefined").items() if n / trials >= 0.01}:
        yield f"The test has no statistic in some trials of {each(often, 1)}."


def findings(study):
    yield from on_levels(study)
    effects = unique(r["scenario"] for r in study.where(is_null=False))
    for name in effects:
        own = study.where(scenario=name, is_null=False)
        where = f" in the scenario {name!r}" if len(effects) > 1 else ""
        yield from on_conclusions(own, study, where)
        yield from on_patients(own, where)
        yield from on_power(own, study, where)
    yield from on_failures(study)


def prior_of(r, field):
    def form(numbers):
        first, second, *weight = (f"{number:g}" for number in numbers)
        if weight == ["0"]:
            return "flat on the mean and the log SD"
        if weight:
            centre = f"centred on a mean of {first} and an SD of {second}"
            return f"{centre} with the weight of {weight[0]} patients"
        if r["response"] == "binary":
            return f"Beta({first}, {second})"
        scale = "mean" if r["response"] == "poisson" else "hazard"
        return f"Gamma(shape {first}, rate {second}) on the {scale}"

    if r[field] is None:
        return None
    forms = [form(numbers) for numbers in r[field]]
    if len(unique(forms)) == 1:
        return f"{forms[0]} for each arm"
    return ", ".join(f"{text} for {arm}" for text, arm in zip(forms, r["arms"], strict=True))


def bounds(values):
    return join(["none" if x is None else f"{x:.12g}" for x in np.ravel(values)])


def forecast_parts(monitor, outcome):
    titles = {
        "conditional_power": "conditional power at the observed effect",
        "predictive_probability": "predictive probability of success",
    }
    for key in sorted(titles.keys() & monitor.keys()):
        yield f"{outcome} if its {titles[key]} is below {bounds(monitor[key])} (non-binding)"


def rule_parts(r):
    monitor, reference = r["monitoring"], r["arms"][-1]
    counts = [f"{count:,}" for count in monitor["looks"]]
    looks = f"looks at {join(counts)}"
    if len(counts) > 6:
        looks = f"{len(counts)} looks from {counts[0]} to {counts[-1]}"
    looks += " events" if r["response"] == "survival" else " responses"
    if "spending" in monitor:
        text = f"{looks} and {SPENDING[monitor['spending']]} spending"
        text += "".join(f" ({k} = {monitor[k]:g})" for k in ("gamma", "rho") if k in monitor)
        yield f"{text} of {100 * monitor['alpha']:g}%" if "alpha" in monitor else text
        if "futility" in monitor:
            binding = "binding" if monitor["binding"] else "non-binding"
            yield f"an arm is dropped at a Z of at most {bounds(monitor['futility'])} ({binding})"
        yield from forecast_parts(monitor, "an arm is dropped")
    elif "against" in monitor:
        event = "being the best" if picks_best(r) else f"beating {reference}"
        yield f"the posterior probability of {event}, with {looks}"
        if "superiority" in monitor:
            yield f"an arm wins above {bounds(monitor['superiority'])}"
        if "inferiority" in monitor:
            yield f"an arm is dropped below {bounds(monitor['inferiority'])}"
        outcome = "the trial stops" if picks_best(r) else "an arm is dropped"
        yield from forecast_parts(monitor, outcome)
        if (margin := r["analysis"]["margin"]) is not None:
            yield f"an arm counts as beating it if it is worse by less than {margin:g}"
        if picks_best(r) and r["analysis"]["sides"] == 1:
            assert r["winner_rate"][-1] == 0
            yield f"where {reference} would win, the trial ends with no rejection"
        is_fitted = r["response"] in ("ordinal", "negative-binomial")
        is_adjusted = r["analysis"]["adjust"] or "periods" in r["analysis"]
        assert (r["monitoring_prior"] is None) == bool(is_adjusted or is_fitted)
        flat = f"flat on the {'adjusted' if is_adjusted else 'estimated'} effects"
        yield f"the prior is {prior_of(r, 'monitoring_prior') or flat}"
    else:
        yield f"the study's own monitor, with {looks}"
    if monitor.get("after_win") == "continue":
        yield "after a win the other arms go on"


def methods(study):
    for whose, rule in study.by_text(lambda r: r["monitoring"] and "; ".join(rule_parts(r))):
        yield f"Stopping rule{whose}: {rule}."
    for whose, prior in study.by_text(lambda r: prior_of(r, "allocation_prior")):
        yield f"Prior for the allocation{whose}: {prior}."
