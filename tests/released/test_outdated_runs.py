"""A released run whose results we have corrected is neither refused nor mixed with new trials."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from outdated_runs import FOLDER, RUNS, simulate


@pytest.mark.long
@pytest.mark.parametrize("name", RUNS)
def test_it_is_run_again_and_kept(name, tmp_path):
    path = Path(shutil.copy(FOLDER / f"{name}.npz", tmp_path))
    found, fresh = simulate(name, save=path), simulate(name)
    assert (found.resumed, "gave other results" in " ".join(found.warnings)) == (0, True)
    for key, measure in fresh.measures.items():
        np.testing.assert_equal(found[key].mean, measure.mean)
    assert Path(f"{path}.old").read_bytes() == (FOLDER / path.name).read_bytes()
    assert simulate(name, save=path).resumed == found.trials
