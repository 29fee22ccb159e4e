"""The objects that hold what differs by the kind of response, in tables, studies and reports."""

import numpy as np
import pytest

import jaxcara as jc
from jaxcara.model.families import FAMILIES
from jaxcara.report.words import design_in_words
from jaxcara.study.responses import format_for
from jaxcara.tables.options import Options
from jaxcara.tables.responses import reader_for
from jaxcara.tables.scenarios import Fitted
from jaxcara.tables.sheet import Column


@pytest.mark.parametrize(
    ("family", "good", "bad", "problem"),
    [
        ("normal", "-1.5", "x", "is not a number"),
        ("binary", "1", "2", "is not yes or no"),
        ("poisson", "0", "1.5", "must be a count"),
        ("exponential", "1.5", "0", "must be above 0"),
        ("survival", "0", "-1", "cannot be negative"),
    ],
)
def test_a_reader_names_the_first_value_that_its_family_cannot_have(family, good, bad, problem):
    reader = reader_for(FAMILIES[family])
    found = reader.responses(Column("y", [good, ""], [2, 3], ","), Options())
    np.testing.assert_equal(found, [float(good), np.nan])
    with pytest.raises(jc.InputError, match=f"row 3, column 'y': .*{problem}"):
        reader.responses(Column("y", [good, bad, bad], [2, 3, 4], ","), Options())


def test_only_survival_times_can_be_censored():
    times, events = np.array([2.0, 3.0]), np.array([1.0, 0.0])
    assert reader_for(FAMILIES["survival"]).encoded(times, events).tolist() == [2, -3]
    with pytest.raises(jc.InputError, match="1 of its times are censored"):
        reader_for(FAMILIES["exponential"]).encoded(times, events)


@pytest.mark.parametrize("name", FAMILIES)
def test_a_format_reads_the_keys_that_it_writes(name):
    form, params = format_for(FAMILIES[name]), jc.Scenario([[0.4, 0.2]], response=name).params
    written = form.written_tables(FAMILIES[name], Fitted(params.mean, params.variance**0.5, {}))
    required, optional = form.scenario_keys(written)
    assert set(required) <= set(written) <= {*required, *optional}
    read = form.scenario({**written, "response": name})
    np.testing.assert_allclose(read.params.mean, params.mean)


def test_a_users_subclass_does_not_inherit_our_description():
    class Steeper(jc.rules.Plain):
        pass

    words = design_in_words(jc.procedures.BiasedCoin(jc.targets.neyman(), rule=Steeper()))
    assert "Neyman's allocation" in words
    assert "toward it by the study's own Steeper." in words
