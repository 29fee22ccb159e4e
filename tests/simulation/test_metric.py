"""A metric is one entry in a table."""

import json

import numpy as np
import pytest

import jaxcara as jc
from jaxcara.monitoring.claims import Claims
from jaxcara.report import records
from jaxcara.report.comparison import compare
from jaxcara.simulation.characteristics import METRICS, metrics_by_name
from jaxcara.simulation.metric import Metric

SCENARIO = jc.Scenario({"new": 0.7, "control": 0.5}, response="binary")


def run(design=None, **options):
    return jc.simulate(design or jc.procedures.Complete(), SCENARIO, patients=40, **options)


@pytest.fixture
def successes():
    METRICS.append(
        Metric(
            "successes",
            lambda trials: (trials.data.observed * trials.data.average).sum(1),
            ("arm",),
            label="successes on the arm",
            field="successes_mean",
        )
    )
    yield
    METRICS.pop()


@pytest.mark.usefixtures("successes")
def test_a_new_metric_is_summarized_labelled_saved_and_exported(tmp_path):
    run(trials=2048, save=tmp_path / "run.npz")
    result = run(trials=3000, save=tmp_path / "run.npz")
    measure = result["successes"]
    assert result.resumed == 2048
    np.testing.assert_allclose(measure.values.sum(1), 40 - result["failures"].values)
    np.testing.assert_allclose(measure.mean, [14, 10], atol=4 * measure.error.max())

    assert result.summary().iloc[-1].name == ("successes", "", "control")
    assert list(result.to_frame())[-2:] == ["successes[new]", "successes[control]"]
    labels = [row[0] for row in compare({("equal", "effect"): result}, "effect").rows]
    assert labels[labels.index("predictability") + 1] == "successes on the arm, new"
    (record,) = json.loads(records.to_json([records.simulation_record(result)]))["results"]
    assert record["successes_mean"] == list(measure.mean)
    assert record["successes_mean_error"] == list(measure.error)


@pytest.mark.usefixtures("successes")
def test_a_new_metric_is_exact_has_a_gradient_and_reserves_its_name():
    np.testing.assert_allclose(run(exact=True)["successes"].mean, [14, 10])
    slopes = jc.gradient(jc.procedures.Complete([1, 1]), SCENARIO, patients=40, setting="ratio[0]")
    np.testing.assert_allclose(slopes["successes"]["ratio[0]"].value, [7, -5])

    class Clashing(jc.procedures.Complete):
        def measures(self, state):
            return {"successes": np.ones(())}

    with pytest.raises(jc.InputError, match="measure 'successes' has the name"):
        run(Clashing(), trials=8)


def test_a_procedures_own_measure_is_reported_whatever_its_name():
    class Walking(jc.procedures.Complete):
        def measures(self, state):
            return {"path_length": np.array([1.0, 2.0])}

    result = run(Walking(), trials=8)
    assert result.summary()["mean"]["path_length"].tolist() == [1, 2]
    assert result.to_frame().filter(like="path_length").shape == (8, 2)


def test_a_metric_that_does_not_apply_is_absent_and_null_in_the_json():
    result = run(trials=8)
    assert not {"stop", "events", "path_allocation", "urn"} & result.measures.keys()
    record = records.simulation_record(result)
    assert record["stop_rate"] is None
    assert "events_mean" not in record


def test_no_two_metrics_share_a_field_in_the_json():
    fields = [metric.field for metric in metrics_by_name().values() if metric.field]
    assert len(fields) == len(set(fields))


def test_a_result_works_out_its_claims_once(monkeypatch):
    result = run(trials=8)
    power = result.power
    monkeypatch.delattr(Claims, "of")
    assert (result.power, result.type_one_error) == (power, None)
