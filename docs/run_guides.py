"""Run the commands in the manual's pages, and fill in their output and pictures.

    python docs/run_guides.py [--check] [PAGE ...]

docs/maintaining.md lists the directives, under "Write a guide".
"""

import argparse
import contextlib
import gc
import html
import io
import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
import traceback
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from decimal import Decimal
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from PIL import Image, ImageOps
from PIL.PngImagePlugin import PngInfo

if TYPE_CHECKING:
    from matplotlib.figure import Figure

ROOT = Path(__file__).resolve().parent.parent

# A page is prose, with directives, fenced blocks and images that each start a line.
PIECE = re.compile(
    r"^<!--\s*(?P<directive>[\w-]+)(?P<arguments>.*?)-->"
    r"|^(?P<fence>```+)(?P<language>\w*)\n(?P<block>.*?)^(?P=fence)$"
    r"|^!\[[^\]]*\]\((?P<image>[^)]+)\)",
    re.DOTALL | re.MULTILINE,
)
NUMBER = re.compile(r"((?:\d{1,3}(?:,\d{3})+(?!\d)|\d+)(?:\.\d+)?)")
BEFORE_A_BLOCK = {"output", "file", "append", "skip", "start-at"}
BEFORE_AN_IMAGE = {"plot", "screenshot"}
# A picture keeps, under this key of its metadata, the text or the data that it shows.
SHOWS = "Shows"


class PageError(Exception):
    """The page cannot be run to its end."""


def _decimal(number: str) -> Decimal:
    return Decimal(number.replace(",", ""))


def agree(old: str, new: str) -> bool:
    """Whether two texts differ only in spacing, and by one unit in a number's last place.

    Another CPU may round a number the other way, which can also move a table's columns.
    """
    olds, news = (NUMBER.split(re.sub("─+", "─", " ".join(text.split()))) for text in (old, new))
    if olds[::2] != news[::2]:
        return False
    pairs = zip(map(_decimal, olds[1::2]), map(_decimal, news[1::2]), strict=True)
    return all(a.same_quantum(b) and b in (a - _unit(a), a, a + _unit(a)) for a, b in pairs)


def _unit(number: Decimal) -> Decimal:
    return Decimal(1).scaleb(number.as_tuple().exponent)


def excerpt(text: str, options: dict[str, str]) -> str:
    """The lines that an `output` directive asks for."""
    lines = [line.rstrip() for line in text.splitlines()]

    def place_of(wanted: str, start: int = 0) -> int:
        for place in range(start, len(lines)):
            if wanted in lines[place]:
                return place
        raise PageError(f"{wanted!r} is not where the excerpt expects it in:\n{text}")

    if unknown := options.keys() - {"from", "to", "before", "lines", "file"}:
        raise PageError(f"output has no option {min(unknown)!r}.")
    if "from" in options:
        lines = lines[place_of(options["from"]) :]
    if "to" in options:
        lines = lines[: place_of(options["to"]) + 1]
    if "before" in options:
        lines = lines[: place_of(options["before"], 1)]
    if "lines" in options:
        lines = lines[: int(options["lines"])]
    return "\n".join(lines).strip("\n") + "\n"


def plotted_data(figure: "Figure") -> str:
    """A figure's words and coordinates. Its pixels would change with the fonts and libraries."""
    words = [*figure.texts, *(text for legend in figure.legends for text in legend.texts)]
    arrays = []
    for ax in figure.axes:
        words += [ax.title, ax.xaxis.label, ax.yaxis.label, *ax.texts]
        words += ax.get_legend().texts if ax.get_legend() else []
        arrays += [line.get_xydata() for line in ax.lines]
        arrays += [image.get_array() for image in ax.images]
        arrays += [p.get_patch_transform().transform(p.get_path().vertices) for p in ax.patches]
        for collection in ax.collections:
            arrays += [collection.get_offsets(), *(p.vertices for p in collection.get_paths())]
    rows = [" ".join(f"{value:z.4f}" for value in np.asarray(each).flat) for each in arrays]
    return "\n".join([*(word.get_text() for word in words), *rows])


def report_section(address: str) -> tuple[str, str]:
    """A report's head, and its body from the top or an anchor to the next main heading."""
    name, _, anchor = address.partition("#")
    head, body = Path(name).read_text("utf-8").split("<body>")
    for section in re.split("(?=<h2)", body):
        if not anchor or section.startswith(f'<h2 id="{anchor}"'):
            return head, section
    raise PageError(f"{name} has no section {anchor!r}.")


def screenshot(document: str) -> Image.Image:
    browser = next(filter(None, map(shutil.which, ["chromium", "google-chrome"])), None)
    if browser is None:
        raise PageError("a new screenshot needs chromium or google-chrome.")
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        page, picture = Path(folder, "page.html"), Path(folder, "page.png")
        page.write_text(document, "utf-8")
        # Chromium's sandbox cannot start in most containers, and the page is our own.
        flags = "--headless --no-sandbox --disable-background-networking --window-size=1000,4000"
        places = [f"--user-data-dir={folder}", f"--screenshot={picture}", page.as_uri()]
        subprocess.run([browser, *flags.split(), *places], check=True, capture_output=True)
        image = Image.open(picture).convert("RGB")
    return ImageOps.expand(image.crop(ImageOps.invert(image).getbbox()), 16, "white")


def drawing(figure: "Figure") -> Image.Image:
    drawn = io.BytesIO()
    figure.savefig(drawn, format="png", dpi=120)
    return Image.open(drawn).convert("RGB")


def quoted_numbers(text: str) -> Iterator[tuple[str, Decimal]]:
    """Each number as it is written, with its value. 80% has the value 0.8."""
    for number, percent in re.findall(NUMBER.pattern + "(%?)", text):
        yield number + percent, _decimal(number) / (100 if percent else 1)


class Page:
    """One run through a page, in the current folder."""

    def __init__(self, path: Path, checks: bool) -> None:
        self.path, self.checks = path, checks
        self.problems: list[str] = []
        self.names: dict[str, object] = {"__name__": "__main__"}
        self.printed = ""
        # The prose may quote any number from these texts.
        self.shown: list[str] = []
        self.waiting: tuple[str, str] | None = None

    def run(self) -> None:
        text, end, rest = self.path.read_text("utf-8").partition("\n<!-- end -->")
        filled = PIECE.sub(self.visit, text)
        if self.waiting:
            raise PageError(f"nothing follows the directive {self.waiting[0]!r}.")
        if not self.checks:
            self.path.write_text(filled + end + rest, "utf-8")
        self.check_prose(PIECE.sub("", text))

    def visit(self, piece: re.Match[str]) -> str:
        """Act on one piece of the page, and return what should stand in its place."""
        (directive, arguments), self.waiting = self.waiting or ("", ""), None
        if directive and not piece["image" if directive in BEFORE_AN_IMAGE else "fence"]:
            raise PageError(f"the directive {directive!r} cannot stand before:\n{piece[0]}")
        if piece["directive"]:
            self.directive(piece["directive"], piece["arguments"].strip())
        elif piece["fence"]:
            block = self.block(directive, shlex.split(arguments), piece["language"], piece["block"])
            self.shown.append(block)
            return f"{piece['fence']}{piece['language']}\n{block}{piece['fence']}"
        elif directive:
            self.image(directive, arguments, self.path.parent / piece["image"])
        return piece[0]

    def directive(self, name: str, arguments: str) -> None:
        if name in BEFORE_A_BLOCK | BEFORE_AN_IMAGE:
            self.waiting = name, arguments
        elif name in ("sh", "python"):
            self.execute(name, arguments)
        elif name == "unquoted":
            self.shown.append(arguments)
        else:
            raise PageError(f"there is no directive {name!r}.")

    def block(self, directive: str, arguments: list[str], language: str, block: str) -> str:
        if directive == "output":
            options = dict(argument.split("=", 1) for argument in arguments)
            whole = Path(options["file"]).read_text("utf-8") if "file" in options else self.printed
            fresh = excerpt(whole, options)
            if not self.checks:
                return fresh
            if not agree(block, fresh):
                self.problems.append(f"this output is stale:\n{block}It is now:\n{fresh}")
        elif directive in ("file", "append"):
            with open(arguments[0], "w" if directive == "file" else "a", encoding="utf-8") as file:
                file.write(block if directive == "file" else "\n" + block)
        elif directive == "start-at":
            self.execute(language, block[block.index(arguments[0]) :])
        elif directive != "skip" and language in ("sh", "python"):
            self.execute(language, block)
        return block

    def execute(self, language: str, code: str) -> None:
        if language == "sh":
            shell = ["bash", "-euo", "pipefail", "-c", code]
            done = subprocess.run(shell, stdout=subprocess.PIPE, stderr=subprocess.STDOUT)
            self.printed, failed = done.stdout.decode(), done.returncode != 0
        else:
            printed, failed = io.StringIO(), False
            with contextlib.redirect_stdout(printed), contextlib.redirect_stderr(printed):
                try:
                    exec(code, self.names)
                except Exception:
                    traceback.print_exc()
                    failed = True
            self.printed = printed.getvalue()
        if failed:
            raise PageError(f"this failed:\n{code}\n{self.printed}")

    def image(self, directive: str, source: str, path: Path) -> None:
        if directive == "plot":
            figure = eval(source, self.names)
            self.picture(path, plotted_data(figure), lambda: drawing(figure))
        else:
            head, section = report_section(source)
            text = html.unescape(re.sub("<[^>]*>", " ", section))
            self.shown.append(text)
            self.picture(path, text, lambda: screenshot(f"{head}<body>{section}"))

    def picture(self, path: Path, shows: str, make: Callable[[], Image.Image]) -> None:
        """A picture that still holds is left alone, so that its file does not change."""
        if path.exists():
            with Image.open(path) as old:
                if agree(old.info.get(SHOWS, ""), shows):
                    return
        if self.checks:
            self.problems.append(f"the picture {path.name} is stale.")
            return
        metadata = PngInfo()
        metadata.add_itxt(SHOWS, shows, zip=True)
        make().save(path, pnginfo=metadata, optimize=True)

    def check_prose(self, prose: str) -> None:
        known = {value for _, value in quoted_numbers("\n".join(self.shown))}
        words = re.sub(r"`[^`]*`|\$\$.*?\$\$|\$[^$]*\$|\]\([^)]*\)", " ", prose, flags=re.DOTALL)
        self.problems += [
            f"the prose says {number}, which no block shows. Correct it, or list it as unquoted."
            for number, value in quoted_numbers(words)
            if sum(map(str.isdigit, number)) > 1 and value not in known
        ]


def run_page(path: Path, checks: bool) -> list[str]:
    """Run a page in a scratch folder, and return its problems."""
    page = Page(path.resolve(), checks)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        shutil.copytree(ROOT / "examples", "examples")
        try:
            page.run()
        except PageError as error:
            page.problems.append(str(error))
    return page.problems


def pages_with_output() -> list[Path]:
    # The guides take longest, so they start first.
    patterns = "docs/guides/*.md", "README.md", "docs/*.md"
    return [
        path
        for pattern in patterns
        for path in sorted(ROOT.glob(pattern))
        if {piece["directive"] for piece in PIECE.finditer(path.read_text("utf-8"))}
        & {"output", *BEFORE_AN_IMAGE}
    ]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("pages", nargs="*", type=Path, help="by default, all that show output")
    parser.add_argument("--check", action="store_true", help="write nothing; fail if any is stale")
    options = parser.parse_args()
    pages = options.pages or pages_with_output()
    if len(pages) != 1:
        # Each page has a process of its own, so that none sees another's folder or settings.
        command = [sys.executable, __file__, *["--check"] * options.check]
        with ThreadPoolExecutor(2) as pool:
            return int(any(list(pool.map(subprocess.call, [[*command, p] for p in pages]))))
    os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    os.environ.update(COLUMNS="90", MPLBACKEND="agg", PYTHONUNBUFFERED="1", PYTHONUTF8="1")
    # A warning's usual form would put this machine's paths in the page.
    warnings.formatwarning = lambda message, kind, *_: f"{kind.__name__}: {message}\n"
    # As in the command: tracing makes many long-lived objects, and sweeping them is slow.
    gc.set_threshold(200_000)
    problems = run_page(pages[0], options.check)
    for problem in problems:
        print(f"{pages[0]}: {problem}", file=sys.stderr)
    return int(bool(problems))


if __name__ == "__main__":
    sys.exit(main())
