"""Pin a release, by running its code. The pins go into a folder named after its commit.

    git worktree add ../release COMMIT
    PYTHONPATH=../release python tests/released/make_pins.py [PART ...]

A part is `interface`, `runs`, `results`, or the name of one case; the default is all of them.
Name a new case to add it to an earlier release's pins.
"""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import commands  # noqa: F401
import interface
import saved_runs
import subclasses  # noqa: F401
from pins import HERE, plain
from seeded import CASES

import jaxcara as jc
from jaxcara.study.catalogue import CATALOGUE


def released_commit():
    def git(*arguments):
        checkout = Path(jc.__file__).parent
        return subprocess.check_output(["git", "-C", checkout, *arguments], text=True).strip()

    if git("status", "--porcelain", "."):
        sys.exit(f"{jc.__file__} is in a checkout with changes, so it is no release.")
    return git("rev-parse", "--short=7", "HEAD")


def describe_interface():
    study_keys = {
        f"{kind} {name}": interface.arguments(maker)
        for kind, choices in CATALOGUE.items()
        for name, maker in choices.items()
    }
    return {
        "python": interface.python_names(),
        "classes": interface.classes(),
        "received": interface.received_names(),
        "received_classes": interface.received_classes(),
        "study": study_keys,
        "flags": interface.flags(),
        "flag_forms": interface.flag_forms(),
    }


def write(path, content):
    """Write JSON with a line for each name, so that a change shows in a diff."""

    def text(value, indent):
        if isinstance(value, list) and value and isinstance(value[0], dict):
            return "[" + ", ".join(text(each, indent) for each in value) + "]"
        if not isinstance(value, dict) or not value:
            return json.dumps(value, allow_nan=False)
        lines = (f"{indent} {json.dumps(k)}: {text(v, indent + ' ')}" for k, v in value.items())
        return "{\n" + ",\n".join(lines) + f"\n{indent}}}"

    path.write_text(text(content, "") + "\n")


def main(parts):
    os.environ["JAXCARA_CACHE"] = ""
    folder = HERE / released_commit()
    folder.mkdir(exist_ok=True)
    for part in parts:
        print(f"{folder.name}: {part}", flush=True)
        if part == "interface":
            write(folder / "interface.json", describe_interface())
        elif part == "runs":
            shutil.rmtree(folder / "runs", ignore_errors=True)
            saved_runs.write_all(folder / "runs")
        elif part == "results":
            main(CASES)
        else:
            path = folder / "results.json"
            earlier = json.loads(path.read_text()) if path.exists() else {}
            write(path, earlier | {part: plain(CASES[part]())})


if __name__ == "__main__":
    main(sys.argv[1:] or ["interface", "runs", "results"])
