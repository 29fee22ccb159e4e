"""The tables that the example scripts print, corrected where the print is wrong."""

import runpy

import baldi_antognini_giovagnoli_zagoraiou as bgz_ours
import baldi_antognini_zagoraiou as bz_ours
import feng_hu
import numpy as np
import pytest
import wiens
from printed import bgz, bz, fh
from scipy import stats
from settings import ROOT, Z

import jaxcara as jc


def test_bz_table_4():
    expected = bz.CONSTRAINED.copy()
    # The printed shares at 0.9 do not have that efficiency. These, and the weight, are SciPy's.
    expected[1, [1, 4]], expected[2, 0] = [0.5335, 0.626], 0.701
    for printed, ours in (expected, bz_ours.constrained()), (bz.PROBIT, bz_ours.probit()):
        np.testing.assert_allclose(ours[:, :5], printed[:, :5], atol=0.001)
        np.testing.assert_allclose(ours[:, 5:], printed[:, 5:], atol=0.01)


@pytest.mark.parametrize(
    ("number", "last_digits"),
    [(1, 0.01), (2, [0.01, 0.01, 0.001]), (3, 0.001), (5, 0.001), (6, 0.001), (7, 0.001)],
)
def test_bgz_tables(number, last_digits):
    expected = getattr(bgz, f"TABLE_{number}").copy()
    if number == 1:
        expected[7, 3] = 34.03  # By (10) it is 100 (0.7 / 1.2)^2. The print has 30.03.
    gap = abs(getattr(bgz_ours, f"table_{number}")() - expected)
    assert (gap <= 1.000001 * np.array(last_digits)).all()


def test_bgz_table_4():
    # The rows labelled 0.33 were computed at 0.30: their own Neyman column is 1 / 1.3.
    ratios = np.where(bgz.TABLE_4[:, 0] == 0.33, 0.3, bgz.TABLE_4[:, 0])
    ours = bgz_ours.table_4(ratios)
    np.testing.assert_allclose(ours[:, 1:], bgz.TABLE_4[:, 1:], atol=0.01)
    assert (ours[0, 5], ours[-1, 5]) == (1, 0)


def test_wiens_table_1():
    np.testing.assert_allclose(wiens.table_1(), wiens.TABLE_1, atol=0.001)


def test_wiens_corollary_1():
    def shares(variances):
        scenario = jc.Scenario([[0] * len(variances)], [np.sqrt(variances)])
        return jc.solve(jc.targets.robust_variance(), scenario).allocation[0]

    np.testing.assert_allclose(shares([9, 1]), [0.75, 0.25])
    np.testing.assert_allclose(shares([3] * 7), 1 / 7)
    for tau in np.exp(np.random.default_rng(0).uniform(0, 12, (20, 2))):
        total = tau.prod() + tau.sum()
        angle = np.arctan(np.sqrt(total**3 / (27 * tau.prod() ** 2) - 1))
        alpha = np.sqrt(total / 3) * np.cos(angle / 3)
        found = shares([1 / tau[0], 1, 1 / tau[1]])
        np.testing.assert_allclose(found[[0, 2]], 1 / (2 + tau / alpha), rtol=1e-9)


@pytest.mark.parametrize("table", [fh.TABLE_1, fh.TABLE_3], ids=["1", "3"])
def test_fh_sample_sizes(table):
    ours, printed = feng_hu.sizes(table), table[:, -6:].copy()
    # Formula (11) gives 253 and 158 at equal shares. Other cells were rounded the other way.
    printed[:, -1] = [{254: 253, 162: 158}.get(size, size) for size in printed[:, -1]]
    np.testing.assert_array_equal(ours[:, -1], printed[:, -1])
    np.testing.assert_allclose(ours, printed, atol=1)
    for case, found in zip(table[:, :-6], ours, strict=True):
        mean, cost, ethics = case[:2], case[-2:], np.array(fh.ETHICS)[:, None]
        variance, harm = (mean * (1 - mean), 1 - mean) if len(case) == 4 else (case[2:4] ** 2, mean)
        w = ethics * harm + (1 - ethics) * cost
        root = np.sqrt((w * variance).prod(1))
        size = (w.sum(1) * variance.prod() + variance.sum() * root) / root / np.diff(mean) ** 2
        np.testing.assert_array_equal(
            found[:-1], np.ceil(size * stats.norm.ppf([0.975, 0.9]).sum() ** 2)
        )


@pytest.mark.parametrize(
    ("cases", "patients", "printed"),
    [(fh.CASES_2, 526, fh.TABLE_2), (fh.CASES_4, 117, fh.TABLE_4)],
    ids=["2", "4"],
)
@pytest.mark.long_after_first
def test_fh_simulations(cases, patients, printed):
    mean, sd = feng_hu.simulated(cases, patients)
    np.testing.assert_array_less(
        abs(mean - printed), Z * sd * (1 / 1000 + 1 / 10_000) ** 0.5 + 0.005
    )


def test_fh_targets():
    scenarios = map(feng_hu.scenario, fh.CASES_4)
    found = [bgz_ours.first_arm(map(jc.targets.cost, fh.ETHICS), s) for s in scenarios]
    np.testing.assert_allclose(found, fh.TARGETS_4, atol=0.005)


@pytest.mark.long
def test_a_new_criterion_takes_under_30_lines(capsys):
    path = ROOT / "examples" / "new_criterion.py"
    assert len(path.read_text().splitlines()) < 30
    result = runpy.run_path(str(path))["result"]
    assert result.unconverged == 0
    assert "n Var by theory" in capsys.readouterr().out


@pytest.mark.long
@pytest.mark.parametrize(
    "name",
    [
        "baldi_antognini_zagoraiou",
        "baldi_antognini_giovagnoli_zagoraiou",
        "feng_hu",
        "aletti_ghiglietti_rosenberger",
    ],
)
def test_scripts_print_their_tables(name, capsys):
    runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")
    assert "printed|ours" in capsys.readouterr().out
