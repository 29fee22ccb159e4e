"""Time this checkout beside another one, row by row: python benchmarks/against.py ../release

Each checkout runs the jobs of run.py in a process of its own. The two take turns, so that both meet
the same noise. Below 1, this checkout is the faster.
"""

import argparse
import contextlib
import io
import multiprocessing
import os
import sys
import tempfile
from collections.abc import Callable
from multiprocessing.connection import Connection
from pathlib import Path

import timing

HERE = Path(__file__).resolve().parent
PARTS = (
    "command",
    "main",
    "procedures",
    "looks",
    "uneven_looks",
    "constraints",
    "waits",
    "survival",
    "real",
    "growth",
    "strata",
    "static",
    "float32",
    "searches",
)


def serve(checkout: Path, parts: list[str], pipe: Connection) -> None:
    """Send each row's label once its job is warm, and then time the job as often as asked."""

    def row(label: str, job: Callable[[], float], *_: object) -> None:
        job()
        pipe.send(label.partition(" / ")[0])
        while pipe.recv():
            pipe.send(job())

    # Both must be in place before run.py is imported. The commands inherit the variable.
    sys.path.insert(0, str(checkout))
    os.environ["PYTHONPATH"], timing.row = str(checkout), row
    import run

    assert Path(run.jc.__file__).is_relative_to(checkout), f"{checkout} has no jaxcara"
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        benchmark = run.Benchmark(Path(folder), HERE / "by_hand.c", rounds=1)
        for part in parts:
            if part == "command":
                row(
                    "the command, with no cache",
                    lambda: run.run_command("", "simulate", run.EXAMPLE),
                )
                row("the command, cached", lambda: run.run_command(folder, "simulate", run.EXAMPLE))
            else:
                with contextlib.redirect_stdout(io.StringIO()):
                    getattr(benchmark, part)()
    pipe.send(None)


def one_round(pipes: list[Connection], number: int) -> float:
    """The checkouts take turns at going first."""
    seconds = {}
    for pipe in pipes if number % 2 else reversed(pipes):
        pipe.send(True)
        seconds[pipe] = pipe.recv()
    return seconds[pipes[0]] / seconds[pipes[1]]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkout", type=Path, help="the folder that holds the other jaxcara/")
    parser.add_argument("parts", nargs="*", metavar="PART", help="parts of run.py")
    parser.add_argument("--rounds", type=int, default=6)
    options = parser.parse_args()
    context, pipes = multiprocessing.get_context("spawn"), []
    for checkout in HERE.parent, options.checkout.resolve():
        ours, theirs = context.Pipe()
        arguments = checkout, options.parts or PARTS, theirs
        context.Process(target=serve, args=arguments, daemon=True).start()
        theirs.close()
        pipes.append(ours)
    print("This checkout's time over the other's. Median (range):")
    while all(labels := [pipe.recv() for pipe in pipes]):
        ratios = [one_round(pipes, number) for number in range(options.rounds)]
        print(f"{labels[0]}: {timing.spread(ratios)}", flush=True)
        for pipe in pipes:
            pipe.send(False)


if __name__ == "__main__":
    main()
