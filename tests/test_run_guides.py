"""The generator of the manual's output fills a page in, and its check fails when it should."""

import importlib.util
import subprocess
import sys

import pytest
from PIL import Image
from settings import ROOT

SCRIPT = ROOT / "docs/run_guides.py"
spec = importlib.util.spec_from_file_location("run_guides", SCRIPT)
guides = importlib.util.module_from_spec(spec)
spec.loader.exec_module(guides)

TEXT = """\
<!-- file study.toml -->
```toml
patients = 300
```
<!-- append study.toml -->
```toml
alpha = 0.05
```
<!-- skip -->
```sh
false
```
<!-- start-at "cat" -->
```sh
false && cat study.toml; echo power 81.4% >&2; echo the end
```
<!-- output from=alpha before=end -->
```text
```
With 300 patients at the 5% level, the power is 81.4%, as in 2012.
<!-- unquoted 2012 -->
<!-- python share = 2 / 3 -->
```python
print(f"{share:.3f}")
```
<!-- output -->
```text
```
<!-- end -->
```sh
false
```
"""
PLOT = """\
```python
from matplotlib.figure import Figure
figure = Figure(figsize=(1, 1))
ax = figure.add_subplot(title="shares")
ax.plot([0.25, 0.5])
ax.bar([0], [0.75])
ax.fill_between([0, 1], [0.125, 0])
ax.scatter([0], [0.375])
```
<!-- plot figure -->
![A plot](plot.png)
"""
SCREENSHOT = """\
<!-- file report.html -->
```html
<body><p>Power 81.4%</p><h2 id="record">Version 1</h2>
```
<!-- screenshot report.html -->
![The report](report.png)
"""


@pytest.fixture
def page(tmp_path):
    return tmp_path / "page.md"


def generated(page, text):
    page.write_text(text)
    assert guides.run_page(page, checks=False) == []
    assert guides.run_page(page, checks=True) == []
    return page.read_text()


def problems(page, text):
    page.write_text(text)
    found = guides.run_page(page, checks=True)
    assert page.read_text() == text
    return "\n".join(found)


def test_it_fills_in_the_output_and_changes_nothing_else(page):
    expected = TEXT.replace("```text\n```", "```text\nalpha = 0.05\npower 81.4%\n```", 1)
    assert generated(page, TEXT) == expected.replace("```text\n```", "```text\n0.667\n```")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("echo power 81.4%", "echo power 81.6%", "output is stale"),
        ("echo power", "echo level", "output is stale"),
        ("2 / 3", "1 / 3", "output is stale"),
        ("power is 81.4%", "power is 81.5%", "the prose says 81.5%"),
        ("With 300", "With 400", "the prose says 400"),
        ("cat study.toml", "cat missing.toml", "this failed"),
        ("cat study.toml", "cat missing.toml | cat", "this failed"),
        ("2 / 3", "2 / 0", "ZeroDivisionError"),
        ("from=alpha", "from=beta", "'beta' is not where"),
        ("from=alpha", "form=alpha", "no option 'form'"),
        ("<!-- skip", "<!-- skp", "no directive 'skp'"),
        ("<!-- skip -->", "<!-- plot figure -->", "cannot stand before"),
        ("<!-- end", "<!-- output -->\n<!-- end", "nothing follows"),
    ],
)
def test_the_check_names_what_is_wrong(page, old, new, message):
    assert message in problems(page, generated(page, TEXT).replace(old, new))


@pytest.mark.parametrize(
    ("old", "new", "agrees"),
    [
        ("a 9.9 b", "a  10.0\nb", True),
        ("1,000 (0.4)\n───", "999 (0.5)\n────", True),
        ("0.123", "0.125", False),
        ("0.12", "0.120", False),
        ("0.5", "-0.5", False),
        ("1 2", "1 2 3", False),
        ("1,000", "2,000", False),
    ],
)
def test_a_number_may_differ_by_one_unit_in_its_last_place(old, new, agrees):
    assert guides.agree(old, new) == guides.agree(new, old) == agrees


def test_a_plot_is_checked_by_its_data(page):
    assert "plot.png is stale" in problems(page, PLOT)
    generated(page, PLOT)
    assert problems(page, PLOT.replace("(1, 1)", "(2, 1)").replace("0.25", "0.250001")) == ""
    for old in "0.25", "0.75", "0.125", "0.375", "shares":
        assert "plot.png is stale" in problems(page, PLOT.replace(old, "0.9"))


def test_a_screenshot_is_checked_by_its_text_with_no_browser(page, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(guides, "screenshot", lambda _: Image.new("RGB", (1, 1)))
        generated(page, SCREENSHOT)
    assert problems(page, SCREENSHOT.replace("Version 1", "Version 7")) == ""
    assert "report.png is stale" in problems(page, SCREENSHOT.replace("81.4", "85.4"))


def test_the_command_fails_if_any_page_is_stale(page):
    generated(page, TEXT)
    stale = page.with_name("stale.md")
    stale.write_text(TEXT)
    command = [sys.executable, SCRIPT, "--check", page]
    assert subprocess.run(command).returncode == 0
    done = subprocess.run([*command, stale], capture_output=True, text=True)
    assert done.returncode == 1
    assert f"{stale}: this output is stale" in done.stderr
    assert f"{page}:" not in done.stderr
