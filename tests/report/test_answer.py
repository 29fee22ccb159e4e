"""What the report and the terminal lead with."""

import io
import sys

import numpy as np
import pytest
from first_screen import check_first_screen
from settings import ROOT

import jaxcara as jc
from jaxcara.procedures import Complete, PermutedBlock
from jaxcara.report import figures, terminal
from jaxcara.report.answer import answer
from jaxcara.report.words import conduct_in_words


@pytest.mark.filterwarnings(
    "ignore:The (score test.s )?type I error is", "ignore:The test statistic is undefined"
)
@pytest.mark.parametrize(("better", "rates"), [("higher", [0.2, 0.6]), ("lower", [0.8, 0.4])])
def test_the_table_and_its_sentences_follow_the_numbers(better, rates):
    """Of 40 patients, 16 more than at equal shares get an arm that fails 0.4 more often."""
    scenarios = {"null": [0.3, 0.3], "hoped": rates}
    designs = {"even": PermutedBlock(2), "skewed": PermutedBlock(10, [9, 1])}
    results = {
        (name, key): jc.simulate(
            design,
            jc.Scenario([means], response="binary", better=better),
            patients=40,
            analysis=jc.analyses.Score(critical_value=2 if name == "skewed" else 4.5),
            exact=True,
            keep_trials=["statistic", "correct_statistic"],
        )
        for name, design in designs.items()
        for key, means in scenarios.items()
    }
    table, _, sentences, _ = answer(results, designs)
    even, skewed = (dict(zip(table.headers, row, strict=True)) for row in table.rows)
    assert (even["failures avoided"], skewed["failures avoided"]) == ("0.0", "-6.4")
    assert skewed["type I error"] == f"{results['skewed', 'null'].rejection_rate:.1%} !"
    assert even["power"] == f"{results['even', 'hoped'].power:.1%}"
    assert "above the level of 5% for skewed (" in sentences[0]
    assert sentences[1] == "No arm beats arm 2: the power is to show harm."
    assert "worse arm under skewed (90%) than under equal randomization (50%)" in sentences[2]
    assert sentences[3].startswith("No design has a power of 80%")
    assert sentences[4].startswith("Power is lower for skewed")
    alone = answer(
        {key: result for key, result in results.items() if key == ("even", "hoped")}, designs
    )
    assert "not checked" in alone.sentences[0]
    assert not any("worse" in sentence or "lower" in sentence for sentence in alone.sentences)


def test_a_null_with_unequal_sds_says_so():
    assert "unequal SDs" in conduct_in_words(jc.Scenario([[0, 0]], [[1, 2]]), True)
    assert "unequal" not in conduct_in_words(jc.Scenario([[0, 0]]), True)


def test_the_power_axis_ends_at_one():
    sure = jc.simulate(Complete(), jc.Scenario([[3, 0]]), patients=100)
    assert figures.power_and_benefit({"sure": sure}).axes[0].get_ylim()[1] == 1


@pytest.mark.parametrize("width", [30, 47, 80])
def test_a_table_fits_the_terminal_with_every_number_whole(width, monkeypatch, capsys):
    rng = np.random.default_rng(width)
    cells = [[f"{x:.5f} (0.001)" for x in row] for row in rng.uniform(size=(3, 7))]
    rows = [["a rather long label, with 漢字 in it", *row] for row in cells]
    monkeypatch.setenv("COLUMNS", str(width))
    terminal.show([terminal.Grid(["", *["a long heading of words"] * 7], rows)])
    shown = capsys.readouterr().out
    assert max(map(terminal.cell_len, shown.splitlines())) <= width
    assert all(shown.count(cell) == 1 for row in cells for cell in row)


STUDY = """\
[trial]
title = "A <small> trial"
endpoint = "cure"
arms = ["new", "control"]
patients = 40
[scenarios.hoped]
mean = { new = 1, control = 0 }
sd = 1
[scenarios.null]
mean = 0
sd = 1
[designs.equal]
procedure = "complete"
[designs.same]
procedure = "complete"
"""


def test_the_commands_lead_with_the_answer_and_repeat_nothing(command, tmp_path):
    study, table, page = (tmp_path / name for name in ("s.toml", "t.csv", "r.html"))
    study.write_text(STUDY)
    options = "simulate", study, "--trials", 2048, "--details", "--save", tmp_path / "saved"
    first, again = command(*options), command(*options)
    out = first.out
    assert out.index("type I error") < out.index("Scenario null") < out.index("Scenario hoped")
    check_first_screen(out, command(*options, "--json").results)
    assert "Resumed" not in first.err
    assert "Resumed: 8,192 of the 8,192 trials" in again.err
    frontier = command("frontier", study, "--points", 2).out
    assert (frontier.count("mean response"), frontier.count("null has no frontier")) == (1, 1)

    table.write_text("arm,response\n" + "".join(f"new,{5 + i}\ncontrol,{i}\n" for i in range(5)))
    (found,) = command(
        "analyze", study, table, "--design", "equal", "--trials", 99, "--report", page, "--json"
    ).results
    text = page.read_text("utf-8")
    # Welch's t on 8 degrees of freedom, with an error of 1.
    assert found["overall"]["low"] == pytest.approx([5 - 2.306], abs=1e-3)
    for part in "A &lt;small&gt; trial", "cure", "2.694 to 7.306", "new did better", "<img":
        assert part in text
    assert "one of the inputs" in command("analyze", study, table, "--report", table).err


def test_a_full_disk_gets_a_message(monkeypatch, capsys):
    from jaxcara.cli.main import main

    class Full(io.StringIO):
        def flush(self):
            raise OSError(28, "No space left on device")

    monkeypatch.setattr(sys, "argv", ["jaxcara", "init"])
    monkeypatch.setattr(sys, "stdout", Full())
    with pytest.raises(SystemExit, match="2"):
        main()
    assert "No space left on device" in capsys.readouterr().err


def test_a_file_that_cannot_be_made_is_refused_before_the_run(command, tmp_path):
    study, trials = ROOT / "examples/compound.toml", 10**8
    outcome = command("simulate", study, "--trials", trials, "--csv", tmp_path / ("x" * 300))
    assert (outcome.code, "cannot be written" in outcome.err) == (2, True)
