import contextlib
import gc
import io
import json
import os
import sys
from pathlib import Path
from typing import NamedTuple

import jax
import pytest

from jaxcara.cli.main import main
from jaxcara.conduct.rerandomization import NOT_RUN

os.environ["JAXCARA_CACHE"] = ""
# As in the command: tracing makes many long-lived objects, and sweeping them is slow.
gc.set_threshold(200_000)
# Compiling is most of the suite's time, and its workers already fill the cores.
os.environ.setdefault("XLA_FLAGS", "--xla_cpu_parallel_codegen_split_count=1")


def pytest_configure(config):
    """The workers and later runs share compiled programs. `--cache-clear` removes them."""
    if hasattr(config, "cache"):
        jax.config.update("jax_compilation_cache_dir", str(config.cache.mkdir("compiled")))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """This must come before pytest selects the tests by their marks."""
    seen = set()
    for item in items:
        if item.get_closest_marker("long_after_first") and not item.get_closest_marker("long"):
            if item.function in seen:
                item.add_marker(pytest.mark.long)
            seen.add(item.function)


def make_room_for_programs():
    """Each compiled kernel holds a few memory maps, of which Linux allows 65,530 by default."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 40_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture(autouse=True, scope="module")
def _room_for_a_module():
    make_room_for_programs()


@pytest.fixture(autouse=True)
def _room_for_a_long_test(request):
    if request.node.get_closest_marker("long"):
        make_room_for_programs()


@pytest.fixture
def x64():
    with jax.enable_x64():
        yield


@pytest.fixture
def without_rerandomization(monkeypatch):
    """That test has tests of its own, and compiling it takes much of an analysis's time."""
    monkeypatch.setattr("jaxcara.conduct.analysis.rerandomize", lambda *arguments: NOT_RUN)


class Outcome(NamedTuple):
    code: int
    out: str
    err: str

    @property
    def results(self):
        def refuse(constant):
            raise AssertionError(f"{constant} is not JSON")

        document = json.loads(self.out, parse_constant=refuse)
        assert document["format"] == 1
        return document["results"]


@pytest.fixture
def command(monkeypatch):
    """Run `jaxcara` in this process. An error that would print a traceback fails the test."""
    monkeypatch.delenv("COLUMNS", raising=False)

    def run(*arguments):
        # Adjusted estimates have tests of their own, and take most of an analysis's time.
        if arguments[:1] == ("analyze",) and "--adjusted" not in arguments:
            arguments = *arguments, "--no-adjusted"
        monkeypatch.setattr(sys, "argv", ["jaxcara", *map(str, arguments)])
        out, err = io.StringIO(), io.StringIO()
        with (
            contextlib.redirect_stdout(out),
            contextlib.redirect_stderr(err),
            pytest.raises(SystemExit) as stop,
        ):
            main()
        return Outcome(stop.value.code, out.getvalue(), err.getvalue())

    return run


@pytest.fixture
def compilations():
    """A list that grows by one whenever XLA compiles."""
    events = []

    def listen(event, duration, **_):
        if event.endswith("backend_compile_duration"):
            events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield events
    jax.monitoring.unregister_event_duration_listener(listen)
