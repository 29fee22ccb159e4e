"""Check a GPU against the CPU and against itself, and then time it: python benchmarks/gpu.py

It aims to finish in five minutes, and needs only jaxcara. With no GPU it runs small, on the CPU.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np
from timing import timed

import jaxcara as jc

HERE = Path(__file__).parent
CHECKED_TRIALS = 2000
# Rounding differs between devices, and can send a trial down another path. Few should take one.
MOST_STRAYS = 0.02
SECONDS = 300

# A job takes a number of trials, and gives a row of numbers for each trial or for each setting.
Job = Callable[[int], np.ndarray]


def simulation(design: jc.procedures.Procedure, scenario: jc.Scenario, patients: int) -> Job:
    def run(trials: int) -> np.ndarray:
        kept = ["statistic", "effect"]
        result = jc.simulate(design, scenario, patients=patients, trials=trials, keep_trials=kept)
        return np.column_stack([result[name].values for name in kept])

    return run


def jobs() -> dict[str, tuple[Job, int]]:
    """Each job, with its patients in a trial."""
    main, continuous = (jc.read_study(HERE / name) for name in ("main_job.toml", "continuous.toml"))
    coin, expected = main.designs["reinforced"], main.scenarios["expected"]
    times = jc.Scenario.survival(12, hazard_ratio=0.7, accrual={"period": 24}, events=247)
    least_hazard = jc.procedures.BiasedCoin(jc.targets.least_hazard(), burn_in=20)
    linear = continuous.designs["linear"], continuous.scenarios["expected"]
    smooth = jc.procedures.BiasedCoin(jc.targets.bandyopadhyay_biswas(1), burn_in=5)

    def gradient(trials: int) -> np.ndarray:
        found = jc.gradient(smooth, expected, patients=200, trials=trials, setting="scale")
        return np.array([slope[:2] for slope in found["mean_response"].values()])

    return {
        "main job": (simulation(coin, expected, 500), 500),
        "survival": (simulation(least_hazard, times, 390), 390),
        "continuous": (simulation(*linear, 400), 400),
        "gradient": (gradient, 200),
    }


def on_the_cpu(folder: Path) -> subprocess.Popen[bytes]:
    """Start a process that writes the CPU's answers."""
    command = [sys.executable, __file__, "--answers", str(folder / "cpu.npz")]
    return subprocess.Popen(command, env=os.environ | {"JAX_PLATFORMS": "cpu"})


def agreement(name: str, own: np.ndarray, cpu: np.ndarray) -> tuple[bool, str]:
    if name == "gradient":
        gap = (abs(own[:, 0] - cpu[:, 0]) / cpu[:, 1]).max()
        # The few trials that stray move it by a part of its Monte Carlo error.
        return gap < 4 * (2 * MOST_STRAYS) ** 0.5, f"{gap:.2g} standard errors from the CPU's"
    strays = (~np.isclose(own, cpu, rtol=1e-6, atol=1e-9, equal_nan=True)).any(1).mean()
    return strays <= MOST_STRAYS, f"{strays:.2%} of the trials differ from the CPU's"


def check(every: dict[str, tuple[Job, int]]) -> bool:
    with tempfile.TemporaryDirectory() as folder:
        process, own, is_sound = on_the_cpu(Path(folder)), {}, True
        for name, (job, _) in every.items():
            own[name] = job(CHECKED_TRIALS), job(CHECKED_TRIALS)
        if process.wait():
            sys.exit("The run on the CPU failed.")
        with np.load(Path(folder) / "cpu.npz") as cpu:
            for name, (first, again) in own.items():
                agrees, words = agreement(name, first, cpu[name])
                repeats = np.array_equal(first, again, equal_nan=True)
                is_sound &= agrees and repeats
                print(f"{name}: {words}; a second run {'is the same' if repeats else 'DIFFERS'}.")
    return is_sound


def measure(every: dict[str, tuple[Job, int]], sizes: list[int], deadline: float) -> None:
    """Smaller sizes go first, and one that would pass the deadline is left out."""
    last: dict[str, float] = {}
    for trials in sizes:
        for name, (job, patients) in every.items():
            if time.monotonic() + 2 * trials * last.get(name, 0) > deadline:
                print(f"{name}, {trials:,} trials: left out, for lack of time.")
                continue
            first, warm = (timed(lambda job=job, trials=trials: job(trials))[0] for _ in range(2))
            last[name] = warm / trials
            each = f"{1e9 * last[name] / patients:.3g} ns a patient"
            print(f"{name}, {trials:,} trials: {warm:.3g} s, {each}; first call {first:.3g} s.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--answers", help=argparse.SUPPRESS)
    options, deadline = parser.parse_args(), time.monotonic() + SECONDS
    warnings.simplefilter("ignore", jc.JaxcaraWarning)
    every = jobs()
    if options.answers:
        np.savez(options.answers, **{name: job(CHECKED_TRIALS) for name, (job, _) in every.items()})
        return
    has_gpu = jax.default_backend() != "cpu"
    print(f"jax {jax.__version__} on {jax.devices()[0].device_kind}, in float64.")
    if not has_gpu:
        print("JAX finds no GPU. This is a small run on the CPU, and says nothing of a GPU.")
    if not check(every):
        sys.exit("The results do not agree, so nothing is timed.")
    measure(every, [10_000, 100_000, 1_000_000] if has_gpu else [CHECKED_TRIALS], deadline)


if __name__ == "__main__":
    main()
