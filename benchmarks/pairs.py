"""Look for slow combinations of features: python benchmarks/pairs.py [WORD ...]

It times each study of the tests' pairwise covering set beside its simplest form, which has the same
procedure, response, arms and covariates, but the default test, no looks, and every response at
once. With words, it takes only the studies whose names hold one of them. The whole set takes about
forty minutes, nearly all of it in compilation.
"""

import argparse
import importlib
import math
import sys
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path

import jax
from timing import timed

import jaxcara as jc

sys.path.append(str(Path(__file__).resolve().parent.parent / "tests/combinations"))
covering = importlib.import_module("covering")

SIMPLEST = {"test": "automatic", "hypothesis": "default", "monitor": "none", "arrival": "at-once"}
FEWEST_TRIALS, MOST_TRIALS = 2000, 20_000
ENOUGH_SECONDS = 0.4


def timer(text: str, folder: Path) -> Callable[[], float]:
    """Compile a study. The function that comes back gives the time for one patient."""
    (folder / "study.toml").write_text(text)
    study = jc.read_study(folder / "study.toml")
    job = study.designs["design"], study.scenarios["null"]
    options = {"patients": study.patients, "analysis": study.analysis, "keep_trials": False}

    def seconds(trials: int) -> float:
        return timed(lambda: jc.simulate(*job, trials=trials, threads=1, **options))[0]

    seconds(200)
    if (few := seconds(200)) > 5 * ENOUGH_SECONDS:
        return lambda: few / (200 * study.patients)
    trials = min(FEWEST_TRIALS * math.ceil(ENOUGH_SECONDS / seconds(FEWEST_TRIALS)), MOST_TRIALS)
    return lambda: seconds(trials) / (trials * study.patients)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", metavar="WORD")
    words = parser.parse_args().words or [""]
    warnings.simplefilter("ignore", jc.JaxcaraWarning)
    print("ratio, microseconds a patient, those of the simplest form, study")
    with tempfile.TemporaryDirectory() as folder:
        for case in *covering.LATER_CASES, *covering.covering_set(), *covering.MODEL_CASES:
            if any(word in str(case) for word in words):
                texts = map(covering.study_text, (case, case._replace(**SIMPLEST)))
                own, simplest = (job() for job in [timer(text, Path(folder)) for text in texts])
                print(f"{own / simplest:6.1f} {own * 1e6:8.2f} {simplest * 1e6:8.2f}  {case}")
                sys.stdout.flush()
                # So many programs would use up the process's memory maps.
                jax.clear_caches()


if __name__ == "__main__":
    main()
