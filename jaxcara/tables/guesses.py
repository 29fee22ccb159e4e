"""What a table suggests of its trial. Each guess is reported, with the flag that changes it."""

import itertools
import re
from collections.abc import Mapping, Sequence

from jaxcara import checks
from jaxcara.errors import InputError
from jaxcara.model.continuous.inputs import CONTINUOUS
from jaxcara.model.labels import Levels, label_key, number_of, yes_or_no
from jaxcara.tables import values
from jaxcara.tables.advice import flag
from jaxcara.tables.options import Options
from jaxcara.tables.reading import code_of
from jaxcara.tables.sheet import Column

_FEW_NUMERIC_LEVELS = 5
_MOST_NUMERIC_LEVELS = 12
_FEWEST_FOR_CODES = 10
# The plainest names first.
_CONTROLS = (
    r"placebo|control|standard|usual|sham|reference|^(soc|pbo|ctrl|none|no|false|0)$",
    r"comparator|vehicle|untreated|observation|^(c|p|ctl|ctr|obs|ref)$",
)


def levels(column: Column, keep: tuple[str, ...] = ()) -> list[str]:
    spellings = values.distinct(column, keep)
    if not spellings:
        raise InputError(f"column {column.name!r} has no values.")
    if {yes_or_no(key) for key in spellings} == {False, True}:
        return [
            next(spellings[key] for key in spellings if yes_or_no(key) == side)
            for side in (False, True)
        ]
    if all(number_of(key) is not None for key in spellings):
        return sorted(spellings, key=float)
    # Labelled values keep the order of their codes.
    codes = {
        label_key(text): number_of(label_key(code_of(text))) or 0 for text in set(column.cells)
    }
    return [spellings[key] for key in sorted(spellings, key=lambda key: (codes[key], key))]


def covariate(column: Column, keep: tuple[str, ...], assumed: list[str]) -> list[str] | str:
    """Its levels, or "continuous" if it has many different numbers."""
    found = levels(column, keep)
    numbers = sorted(n for level in found if (n := number_of(label_key(level))) is not None)
    if 2 * len(numbers) <= len(found) or len(found) <= _FEW_NUMERIC_LEVELS:
        return found
    if len(found) <= _MOST_NUMERIC_LEVELS:
        assumed.append(
            f"The {len(found)} numbers of the covariate {column.name!r} are categories. "
            f"{flag('continuous', column.name)} gives it a slope."
        )
        return found
    cut = flag("cut", f"{column.name}={numbers[len(numbers) // 2]:.12g}")
    assumed.append(
        f"The covariate {column.name!r} is continuous, as it has {len(found):,} different numbers. "
        f"{cut} makes bands of it."
    )
    return CONTINUOUS


def arms(column: Column, options: Options, reference: str | None, assumed: list[str]) -> list[str]:
    found = levels(column, options.keep)
    if not 2 <= len(found) <= checks.MAX_ARMS:
        raise InputError(
            f"column {column.name!r} must hold from 2 to {checks.MAX_ARMS} arms, "
            f"not {len(found):,}."
        )
    if reference is None:
        named = ([n for n in found if re.search(pattern, label_key(n))] for pattern in _CONTROLS)
        controls = next(filter(None, named), [])
        last, why = (
            (controls[0], "by its name") if len(controls) == 1 else (found[-1], "as the last")
        )
        assumed.append(f"The reference arm is {last!r}, {why}. --reference changes that.")
    else:
        names = {label_key(code_of(text)): text for text in set(column.cells)}
        names |= {label_key(code): name for code, name in options.arm_names.items()}
        known = Levels("reference arm", found)
        given = str(reference)
        last = found[
            known.index(names.get(label_key(given), given) if known.lacks(given) else given)
        ]
    return [*(name for name in found if name != last), last]


def categories(column: Column, keep: tuple[str, ...], assumed: list[str]) -> list[str]:
    """An ordinal response's categories, where numbers or a file's codes put them in order."""
    found, spelt = levels(column, keep), {label_key(text): text for text in column.cells}
    codes = [label_key(code_of(spelt.get(label_key(label), label))) for label in found]
    numbers = [re.match(r"[+-]?\d+(\.\d+)?", code) for code in codes]
    places = [float(number[0]) for number in numbers if number]
    if len(set(places)) < len(found):
        raise InputError(
            f"column {column.name!r} has no order that we can tell. Give --categories all of its "
            f"values, from the lowest to the highest, with commas between. They are "
            f"{', '.join(map(repr, found))}."
        )
    ordered = [label for _, label in sorted(zip(places, found, strict=True))]
    assumed.append(
        f"The categories, from the lowest, are {', '.join(ordered)}. --categories changes them, or "
        "adds one that no patient has."
    )
    return ordered


def doses(given: Mapping[str, float] | str, arms: Sequence[str]) -> dict[str, float]:
    """Each arm's dose. With "names", it is the number in the arm's name, or 0 for a control."""
    if given != "names":
        if not isinstance(given, Mapping):
            raise InputError(
                f'doses must give a number for each arm, or be "names", not {given!r}.'
            )
        known = Levels("arm in doses", arms)
        return {arms[known.index(str(arm))]: dose for arm, dose in given.items()}
    found = {}
    for arm in arms:
        numbers = re.findall(r"\d+(?:[.,]\d+)*", arm)
        is_control = not numbers and re.search(_CONTROLS[0], label_key(arm))
        if not is_control and (len(numbers) != 1 or not re.fullmatch(r"\d+(\.\d+)?", numbers[0])):
            raise InputError(
                f"the arm {arm!r} has no one number in its name. Give each arm's dose, as in "
                f"{flag('doses', f'{arm}=10')}."
            )
        found[arm] = 0.0 if is_control else float(numbers[0])
    return found


def _has_two_codes(column: Column) -> bool:
    """Whether it holds two codes, and not a few measurements that have two values by chance."""
    keys = values.distinct(column.numeric).keys()
    known = sum(key in keys for key in column.numeric.keys)
    return len(keys) <= 2 and (
        known >= _FEWEST_FOR_CODES
        or keys <= {"0", "1", "2"}
        or any(number_of(key) is None for key in values.distinct(column))
    )


def family(column: Column, options: Options, has_event_column: bool, assumed: list[str]) -> str:
    keys = values.distinct(column.numeric)
    # Mostly words, or just two values, is a binary response: perhaps with a typo, reported later.
    numeric = sum(bool(re.search(r"\d", key)) and yes_or_no(key) is None for key in keys)
    if options.success or options.failure:
        return "binary"
    if has_event_column:
        name, hint = "survival", ", as it is a time that can be censored"
    elif _has_two_codes(column) or not numeric:
        by_label = (text for text in column.cells if yes_or_no(label_key(text)))
        by_code = (text for text in column.cells if code_of(text) == "1")
        ones = itertools.chain(by_label, by_code)
        name, hint = "binary", f", and {str(next(ones, 1))!r} counts as 1"
    else:
        name = "normal"
        hint = ", though its values could be counts" if all(map(str.isdigit, keys)) else ""
    flags = "--family or --success changes" if name == "binary" else "--family changes"
    assumed.append(f"The response is {name}{hint}. {flags} that.")
    return name
