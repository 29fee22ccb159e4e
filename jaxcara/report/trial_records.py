"""A real trial's analysis as a record of the JSON contract."""

import numpy as np

from jaxcara.conduct.analysis import Analysis
from jaxcara.model.scenario import Scenario
from jaxcara.report.records import Record, analysis_record


def trial_record(found: Analysis, scenario: Scenario) -> Record:
    record = {
        name: value._asdict() if hasattr(value, "_asdict") else value
        for name, value in vars(found).items()
    }
    conclusion = record.pop("conclusion")
    record |= {name: conclusion[name] for name in ("statistic", "p_value", "rejects")}
    is_omnibus = found.analysis.is_omnibus(len(scenario.arms))
    record |= {"arm_p_values": conclusion["arm_p_values"]}
    record["left_out_by_test"], record["left_out"] = found.left_out, found.left_out[found.test]
    record["arm_rejects"] = None if is_omnibus else conclusion["arm_rejects"]
    record["curves"] = [curve._asdict() for curve in found.curves] if found.curves else None
    record["degrees_of_freedom"] = {
        name: freedom._asdict() for name, freedom in found.degrees_of_freedom.items()
    }
    record["successes"] = None
    if scenario.params.layout.family.name == "binary":
        record["successes"] = np.nan_to_num(found.observed * found.estimates).round()
    record["looks"] = [look._asdict() for look in found.looks]
    return record | analysis_record(found.analysis, scenario, found.monitoring)
