"""The report, exported files, and the manual's commands."""

import base64
import html.parser
import os
import re
from xml.etree import ElementTree

import pytest
from cases import CASES, EVERY, INFLATED
from settings import ROOT, sweep

import jaxcara as jc
from jaxcara.report.words import design_in_words
from jaxcara.study.catalogue import CATALOGUE


class Page(html.parser.HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_the_report_is_one_page_in_which_labels_stay_text(command, tmp_path):
    study, report, table = tmp_path / "s.toml", tmp_path / "r.html", tmp_path / "r.csv"
    study.write_text(INFLATED)
    options = ["simulate", study, "--trials", 2000, "--json"]
    assert command(*options, "--report", report, "--csv", table).out == command(*options).out
    page = Page(report.read_text("utf-8"))
    assert not page.tags & {"b", "i", "script", "link"}
    assert all(link.startswith(("#", "data:")) for link in page.links)
    for part in (
        INFLATED,
        "equal randomization",
        "Seed 0",
        "The type I error is",
        "calibrated critical",
        "If outcomes drift by half an SD, the type I error goes from",
        "Example trials",
        "jaxcara simulate s.toml --report report.html --patients=",
        "no claim of compliance",
    ):
        assert part in page.text
    plots = [base64.b64decode(link.partition(",")[2]) for link in page.links if link[0] != "#"]
    drawn = "\n".join(text for plot in plots for text in ElementTree.fromstring(plot).itertext())
    assert len(plots) == 4
    assert all(label in drawn for label in (r"$x$=$\frac$", "share on <b>new</b>", "_greedy"))
    assert ",'=1+1," in table.read_text()
    assert ",=1+1" not in table.read_text()


def test_each_design_has_its_own_lines_for_its_analysis_and_stopping_rule(command, tmp_path):
    study, report = tmp_path / "s.toml", tmp_path / "r.html"
    study.write_text("""
        trial = { arms = ["new", "control"], patients = 40 }
        scenarios.null = { mean = 0, sd = 1 }
        designs.fixed = { procedure = "complete", analysis = { sides = 1 } }
        designs.sequential = { procedure = "complete", monitoring = { looks = 2 } }
    """)
    assert command("simulate", study, "--trials", 100, "--report", report).code == 0
    designs, results = report.read_text("utf-8").split("<h2")[1:3]
    fixed, sequential = (
        dict(re.findall("<dt>(.*)</dt><dd>(.*)</dd>", part)) for part in designs.split("<h3>")[1:]
    )
    assert fixed["Analysis"].endswith("one-sided at 5%.")
    assert fixed["Stopping rule"].startswith("None")
    assert sequential["Analysis"].endswith("two-sided at 5%.")
    assert sequential["Stopping rule"].startswith("Looks at 20 and 40 responses")
    assert "Fleming" not in results


def test_every_design_is_put_into_words():
    coins = [jc.procedures.BiasedCoin(target) for target, _ in CASES.values()]
    for design in [*EVERY.values(), *coins]:
        assert "own" not in design_in_words(design).split()
    words = design_in_words(EVERY["biased coin"])
    assert all(
        part in words for part in ("weight of 0.5", "ERADE", "below 0.1", "every 4 patients")
    )
    own = jc.procedures.BiasedCoin(jc.targets.optimal(jc.criteria.Cost(0.2)), lambda *_: 0)
    assert "the study's own <lambda>" in design_in_words(own)


def test_files_are_written_whole_or_not_at_all(command, tmp_path, monkeypatch):
    study, old = tmp_path / "s.toml", tmp_path / "old.csv"
    study.write_text(INFLATED)
    old.write_text("mine")
    for path, message in (study, "one of the inputs"), (tmp_path / "no" / "r", "folder is missing"):
        assert message in command("simulate", study, "--report", path).err

    def full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    outcome = command("simulate", study, "--trials", 10, "--csv", old)
    assert (outcome.code, old.read_text(), study.read_text()) == (2, "mine", INFLATED)
    assert sorted(tmp_path.iterdir()) == [old, study]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL)


@pytest.mark.parametrize("page", sweep(["docs/python.md", "docs/looks.md"], quick=[1]))
def test_the_manuals_python_runs(page, monkeypatch):
    monkeypatch.chdir(ROOT)
    names = {}
    exec("\n".join(blocks(page, "python")), names)
    assert names["result"].unconverged == 0


def test_the_manual_lists_every_name_of_the_study_file(tmp_path):
    text = (ROOT / "docs" / "study-file.md").read_text("utf-8")
    assert [name for names in CATALOGUE.values() for name in names if f"`{name}`" not in text] == []
    (tmp_path / "s.toml").write_text("\n".join(blocks("docs/study-file.md", "toml")))
    study = jc.read_study(tmp_path / "s.toml")
    for design in study.designs.values():
        assert jc.solve(design.aim(), study.scenarios["expected"]).converged
