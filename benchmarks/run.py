"""Time jaxcara beside its rivals, and check that they agree: python benchmarks/run.py

It needs a C compiler and `pip install ".[benchmarks]"`. Below 1, jaxcara is the faster.
"""

import argparse
import functools
import os
import platform
import re
import resource
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from timing import row, spread, timed

import jaxcara as jc

HERE = Path(__file__).parent
STUDY = HERE / "main_job.toml"
CONTINUOUS = HERE / "continuous.toml"
EXAMPLE = HERE.parent / "examples/compound.toml"
PARTS = (
    "command",
    "main",
    "rivals",
    "procedures",
    "looks",
    "uneven_looks",
    "constraints",
    "waits",
    "estimates",
    "survival",
    "continuous",
    "models",
    "real",
    "growth",
    "strata",
    "static",
    "float32",
    "memory",
    "searches",
    "gradients",
    "grids",
    "exact500",
)


def run_command(cache: str, *arguments: object) -> float:
    command = [sys.executable, "-m", "jaxcara", *map(str, arguments)]
    options = {"check": True, "capture_output": True, "env": os.environ | {"JAXCARA_CACHE": cache}}
    return timed(lambda: subprocess.run(command, **options))[0]


def peak_megabytes() -> float:
    peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss
    return peak / (1e6 if sys.platform == "darwin" else 1e3)


def main_job() -> tuple[Any, Any]:
    study = jc.read_study(STUDY)
    return study.designs["reinforced"], study.scenarios["expected"]


def factors(*levels: int, **settings: Any) -> Any:
    names = {f"x{i}": [f"level {j}" for j in range(n)] for i, n in enumerate(levels)}
    return jc.Scenario({"a": 0.6, "b": 0.3}, covariates=names, **settings)


def per_patient(
    design: Any, scenario: Any, patients: int = 500, trials: int = 10_000, **options: Any
) -> Callable[[], float]:
    def run() -> float:
        seconds, result = timed(
            lambda: jc.simulate(design, scenario, patients=patients, trials=trials, **options)
        )
        assert result.unconverged == 0
        return seconds / (patients * trials)

    return run


def check_shares(mean: Any, sd: Any, trials: int) -> None:
    """Both sides have Monte Carlo error, and a rival may print only three decimals."""
    ours = jc.simulate(*main_job(), patients=500, trials=10_000)["allocation"]
    both = 4 * (1 + 10_000 / trials) ** 0.5
    assert (abs(ours.mean[:, 0] - mean) < both * ours.error[:, 0] + 5e-4).all()
    assert (abs(ours.sd[:, 0] - sd) < both * ours.sd_error[:, 0] + 5e-4).all()


class Benchmark:
    def __init__(self, folder: Path, rival: Path, rounds: int) -> None:
        self.folder, self.rounds = folder, rounds
        subprocess.run(
            ["cc", "-O3", "-march=native", rival, "-o", folder / "rival", "-lm"], check=True
        )

    def c_output(self) -> list[float]:
        printed = subprocess.check_output([self.folder / "rival", "5000"], text=True)
        return list(map(float, re.findall(r"[\d.]+", printed)))

    def in_c(self) -> float:
        return self.c_output()[-1] / 1e9

    def command(self) -> None:
        caches = [str(self.folder / str(i)) for i in range(3)]
        for label in "cold", "with its cache":
            seconds = [run_command(cache, "simulate", EXAMPLE) for cache in caches]
            print(f"jaxcara simulate, {label}: {spread(seconds)} s, {peak_megabytes():.0f} MB")
        print(f"jaxcara --help: {spread([run_command('', '--help') for _ in caches])} s")

    def memory(self) -> None:
        run_command("", "simulate", STUDY, "--trials", 1_000_000)
        print(f"a million trials: at most {peak_megabytes():.0f} MB")
        run_command("", "simulate", CONTINUOUS, "--trials", 1_000_000)
        print(f"and with continuous covariates: at most {peak_megabytes():.0f} MB")

    def main(self) -> None:
        import jax
        import jax.numpy as jnp

        def by_a_user(allocation: Any, params: Any) -> Any:
            effect = params.prevalence * (params.mean[:, 0] - params.mean[:, 1])
            risk = jnp.abs(effect).sum()
            weight = jax.lax.erf(jnp.sqrt(risk / 2))
            ethics = 0.5 + (effect / jnp.where(risk > 0, risk, 1)) @ (allocation[:, 0] - 0.5)
            return weight / ethics + (1 - weight) / (4 * allocation.prod(axis=1)).prod()

        design, scenario = main_job()
        built_in, own = (
            per_patient(design, scenario),
            design.replace(target=jc.targets.optimal(by_a_user)),
        )
        row("main job / C on one core", built_in, self.in_c, self.rounds)
        row("a user's criterion / the built-in", per_patient(own, scenario), built_in, self.rounds)
        *shares, nanoseconds = self.c_output()
        check_shares(shares[::2], shares[1::2], 5000)
        result = jc.simulate(own, scenario, patients=500, trials=10_000)
        check_shares(result.allocation_mean[:, 0], result.allocation_sd[:, 0], 10_000)
        print(f"C takes {nanoseconds:.0f} ns a patient")

    def rivals(self) -> None:
        import rivals

        for name, rival, trials in [
            ("Numba on all cores", rivals.with_numba, 10_000),
            ("NumPy", rivals.with_numpy, 4000),
            ("vmap with L-BFGS", rivals.with_vmap, 256),
        ]:

            def theirs(rival: Callable = rival, trials: int = trials) -> float:
                return timed(lambda: rival(trials))[0] / (500 * trials)

            row(f"main job / {name}", per_patient(*main_job()), theirs, self.rounds)
            shares = rival(trials)
            check_shares(shares.mean(0), shares.std(0), trials)

    def procedures(self) -> None:
        p, normal = jc.procedures, main_job()[1]
        rates = jc.Scenario({"a": [0.3, 0.5, 0.6, 0.7], "b": 0.4}, response="binary")
        rsihr = (
            p.BiasedCoin(jc.targets.rsihr(), burn_in=10),
            jc.Scenario([[0.7, 0.5]], response="binary"),
            200,
        )
        cases = {
            "RSIHR": rsihr,
            "Pocock-Simon": (p.PocockSimon(), normal),
            "Atkinson": (p.Atkinson(), normal),
            "urn": (p.Urn(), rates),
        }
        for name, case in cases.items():
            row(f"{name} / C's main job", per_patient(*case, trials=20_000), self.in_c, self.rounds)

    def looks(self) -> None:
        p, monitors = jc.procedures, jc.monitors
        bayesian = p.Thompson(0.5, cohort=40, monitoring=monitors.Posterior(5, 0.99, 0.01))
        sequential = p.PermutedBlock(2, monitoring=monitors.Spending(3, futility=[0, 0.5]))
        rates, means = jc.Scenario([[0.3, 0.5]], response="binary"), jc.Scenario([[0.4, 0]])
        late = jc.Scenario([[0.4, 0]], accrual=1, delay=20, delay_distribution="exponential")
        test = {"alpha": 0.025, "analysis": jc.analyses.Wald(sides=1)}
        cases = {
            "Thompson, five looks": per_patient(bayesian, rates, 200, 100_000),
            "group-sequential means": per_patient(sequential, means, 210, 100_000, **test),
            "the same, with a random delay": per_patient(sequential, late, 210, 10_000, **test),
        }
        for name, run in cases.items():
            row(f"{name} / C's main job", run, self.in_c, self.rounds)

    def uneven_looks(self) -> None:
        """Four arms and three posterior looks, which trials reach at different patients."""
        warnings.simplefilter("ignore", jc.JaxcaraWarning)
        p, posterior = jc.procedures, functools.partial(jc.monitors.Posterior, 3, 0.99, 0.02)

        def null(*levels: int, **settings: Any) -> Any:
            covariates = factors(*levels).covariates
            return jc.Scenario(dict.fromkeys("abcd", 0.4), covariates=covariates, **settings)

        rates, versus = null(2, 2, response="binary", missing=0.15), posterior(against="reference")
        cases = {
            "complete": (p.Complete(monitoring=posterior()), rates, None),
            "urn": (p.Urn(monitoring=versus), rates, None),
            "minimization in 120 strata": (
                p.PocockSimon(monitoring=versus),
                null(30, 2, 2, missing=0.15),
                jc.analyses.MantelHaenszel(),
            ),
        }
        for name, (design, scenario, test) in cases.items():
            run = per_patient(design, scenario, 480, 4000, analysis=test, keep_trials=False)
            row(f"looks with missing responses, {name} / C's main job", run, self.in_c, 3)

    def estimates(self) -> None:
        """The whole command, with no cache, on one trial of 300 patients."""
        study, table = self.folder / "estimates.toml", self.folder / "estimates.csv"
        head = '[trial]\narms = ["a", "b"]\nresponse = "binary"\npatients = 300\n'
        head += "[scenarios.s]\nmean = [0.45, 0.35]\n[designs.d]\n"
        looks = "monitoring = { looks = 5, superiority = 0.999 }"
        target = 'target = { name = "compound", information = "A", weight = 0.5 }'
        designs = {
            "Thompson's rule": f'procedure = "thompson"\n{looks}',
            "a compound coin": f'procedure = "biased-coin"\n{target}',
        }
        for name, keys in designs.items():
            study.write_text(head + keys)
            run_command("", "simulate", study, "--trials", 1, "--export", table)
            own, usual = (
                spread([run_command("", "analyze", study, table, flag) for _ in range(2)])
                for flag in ("--adjusted", "--no-adjusted")
            )
            print(f"analyze, {name}: {own} s adjusted, and {usual} s without")

    def real(self) -> None:
        """As the command runs them: it keeps no trial's values."""
        warnings.simplefilter("ignore", jc.JaxcaraWarning)
        p, (design, scenario) = jc.procedures, main_job()
        late: Any = {"accrual": 1, "delay": 30, "delay_distribution": "exponential"}

        rates, means = {"mean": [[0.7, 0.5]], "response": "binary"}, scenario.params.mean
        rsihr, arms = p.BiasedCoin(jc.targets.rsihr(), burn_in=10), means[:, :1] * [1, 0.5, 0.2, 0]
        cases = {
            "RSIHR, delayed": (rsihr, jc.Scenario(**rates, **late), 200, 40_000),
            "the main job, delayed": (
                design,
                jc.Scenario(means, covariates=scenario.covariates, **late),
                500,
            ),
            "minimization, 2,160 strata": (p.PocockSimon(), factors(60, 2, 2, 3, 3), 200),
            "minimization, eight factors": (p.PocockSimon(), factors(*[2] * 8), 200),
            "blocks in 100 centres": (p.PermutedBlock(4), factors(100), 500, 20_000),
            "compound, four arms": (design, jc.Scenario(arms), 500, 2000),
            "drop-the-loser": (p.DropTheLoser(), jc.Scenario(**rates), 200),
            "the robust coin": (p.Robust(), jc.Scenario([[0, 0]] * 3, [[1, 0.5]] * 3), 100, 2000),
        }
        for name, case in cases.items():
            run = per_patient(*case, keep_trials=False)
            row(f"{name} / C's main job", run, self.in_c, self.rounds)

    def survival(self) -> None:
        def run(design: Any, times: int) -> Callable[[], float]:
            ending = {"accrual": {"period": 24}, "events": 247 * times}
            scenario = jc.Scenario.survival(12, hazard_ratio=0.7, dropout=0.004274, **ending)
            return per_patient(design, scenario, 390 * times, 20_000 // times)

        coin = jc.procedures.BiasedCoin(jc.targets.least_hazard(), burn_in=20)
        for name, design in ("1:1", jc.procedures.PermutedBlock(2)), ("a coin", coin):
            row(f"survival, {name} / C's main job", run(design, 1), self.in_c, self.rounds)
            row("10 times the patients, a patient", run(design, 10), run(design, 1), 3)

    def continuous(self) -> None:
        """Four normal covariates and 400 patients. Each time includes the adjusted analysis."""
        warnings.simplefilter("ignore", jc.JaxcaraWarning)
        study = jc.read_study(CONTINUOUS)
        normal, linear = study.scenarios["expected"], study.designs["linear"]
        rates = jc.Scenario(
            {"new": 0.6, "control": 0.45},
            response="binary",
            covariates=dict.fromkeys(normal.continuous, "continuous"),
            slope={"x0": {"new": 0.6, "control": 0.2}, "x1": 0.4},
        )
        logistic = linear.replace(target=jc.targets.rsihr())
        cases = {
            "ANCOVA, complete randomization": (jc.procedures.Complete(), normal, 400, 20_000),
            "feature balance": (jc.procedures.FeatureBalance(), normal, 400, 20_000),
            "linear CARA": (linear, normal, 400, 20_000),
            "logistic CARA, every 20 patients": (logistic.replace(cohort=20), rates, 400, 4000),
            "logistic CARA, every patient": (logistic, rates, 400, 2000),
        }
        for name, case in cases.items():
            run = per_patient(*case, keep_trials=False)
            row(f"{name} / C's main job", run, self.in_c, self.rounds)

    def models(self) -> None:
        """The examples' designs with 300 patients. Each time includes the final fit or test."""
        cases = {
            "ordinal, 1:1": ("ordinal", "equal", 40_000),
            "ordinal, compound target in cohorts of 10": ("ordinal", "compound", 8000),
            "negative binomial, blocks": ("counts", "blocks", 4000),
            "negative binomial, compound target in cohorts of 40": ("counts", "compound", 800),
            "five doses, D-optimal for Emax in cohorts of 20": ("doses", "adaptive", 8000),
        }
        for name, (example, design, trials) in cases.items():
            study = jc.read_study(HERE.parent / f"examples/{example}.toml")
            case = study.designs[design], study.scenarios["expected"], 300, trials
            run = per_patient(*case, analysis=study.analysis, keep_trials=False)
            row(f"{name} / C's main job", run, self.in_c, self.rounds)

    def growth(self) -> None:
        warnings.filterwarnings("ignore", ".* of the strata had no patient")
        design, scenario = main_job()
        four = per_patient(design, scenario)
        larger = {"patients": (4000, 10_000), "trials": (500, 80_000)}
        for name, size in larger.items():
            row(f"8 times the {name}, a patient", per_patient(design, scenario, *size), four, 3)
        for strata, trials in (8, 4000), (16, 2000), (64, 480), (256, 96):
            wide = jc.Scenario({"a": [1, 2, 2, 4] * (strata // 4), "b": 0})
            run = per_patient(design, wide, max(500, 4 * strata), trials)
            label = f"{strata} strata / 4, a patient and stratum"
            row(label, lambda r=run, s=strata: r() * 4 / s, four, self.rounds)

    def strata(self) -> None:
        warnings.simplefilter("ignore", jc.JaxcaraWarning)
        p = jc.procedures
        for design in p.PocockSimon(), p.PermutedBlock(4), p.PlayTheWinner(), p.Thompson():
            few, many = (
                per_patient(design, factors(n, 4, 4, response="binary"), 200, keep_trials=False)
                for n in (30, 300)
            )
            row(f"{type(design).__name__}: 4,800 strata / 480", many, few, self.rounds)

    def searches(self) -> None:
        warnings.simplefilter("ignore", jc.JaxcaraWarning)
        coin, rates = jc.procedures.BiasedCoin, jc.Scenario([[0.5, 0.3]], response="binary")
        tilted = coin(jc.targets.bandyopadhyay_biswas(1), burn_in=2)
        jobs = {
            "exact, 200 patients": lambda: jc.simulate(
                coin(jc.targets.rsihr()), rates, patients=200, exact=True
            ),
            "tune, 300 patients": lambda: jc.tune(tilted, jc.Scenario([[0.5, 0]]), patients=300),
        }
        for name, job in jobs.items():
            row(
                f"{name} / 10,000 trials in C",
                lambda j=job: timed(j)[0],
                lambda: 5e6 * self.in_c(),
                3,
            )

    def constraints(self) -> None:
        warnings.simplefilter("ignore", jc.JaxcaraWarning)
        design, scenario = main_job()
        fair = jc.targets.compound("D", 0.5, constraints=[jc.constraints.Fairness(0.1)])
        run = per_patient(design.replace(target=fair), scenario, 100, 2000)
        row("the main job with fairness / C's main job", run, self.in_c, 3)

    def waits(self) -> None:
        """The waits that do not grow with the trials. They are shown in seconds."""
        import jax

        warnings.simplefilter("ignore", jc.JaxcaraWarning)
        few = functools.partial(jc.simulate, *main_job(), patients=500, trials=10)
        row("a warm call with 10 trials / a second", lambda: timed(few)[0], lambda: 1, 11)
        design = jc.procedures.Complete(monitoring=jc.monitors.Posterior(3, 0.99, 0.02))
        rates = jc.Scenario([[0.4] * 4] * 4, response="binary")

        def first_call() -> float:
            jax.clear_caches()
            return timed(lambda: jc.simulate(design, rates, patients=480))[0]

        row("compiling four arms with looks / a second", first_call, lambda: 1, 3)

    def gradients(self) -> None:
        warnings.simplefilter("ignore", jc.JaxcaraWarning)
        design, scenario = main_job()
        floors = np.linspace(0.05, 0.3, 40).reshape(20, 2)
        cases = {
            "the main job's target": (design.replace(rule=jc.rules.HuZhang()), scenario, "scale"),
            "40 floors": (
                jc.procedures.BiasedCoin(jc.targets.bandyopadhyay_biswas(1), floor=floors),
                jc.Scenario({"a": np.linspace(0, 2, 20), "b": 0}),
                "floor",
            ),
        }
        for name, (own, truth, setting) in cases.items():
            options = {"design": own, "scenario": truth, "patients": 500, "trials": 10_000}
            derive = functools.partial(jc.gradient, setting=setting, **options)
            assert set(derive().methods.values()) == {"likelihood-ratio"}
            jobs = derive, functools.partial(jc.simulate, **options)
            ours, one = (lambda job=job: timed(job)[0] for job in jobs)
            row(f"gradient in {name} / one simulation", ours, one, 3)

        rates = jc.Scenario([[0.893, 0.635]], response="binary")
        learned = jc.procedures.Learned(np.cos(np.arange(48.0) ** 2).reshape(8, 6) / 2)
        derive = functools.partial(jc.gradient, learned, rates, patients=68)
        jobs = (functools.partial(derive, setting=each) for each in ("weights", "floor"))
        ours, one = (lambda job=job: timed(job)[0] for job in jobs)
        row("exact gradient in 48 weights / in one setting", ours, one, 3)

    def grids(self) -> None:
        warnings.simplefilter("ignore", jc.JaxcaraWarning)
        design, first = main_job()
        scenarios = jc.Prior(first, sd=0.2, draws=256).scenarios
        options = {"patients": 500, "trials": 40}

        def together() -> float:
            return timed(lambda: jc.simulate_grid(design, scenarios, **options))[0]

        def in_turn() -> float:
            return timed(lambda: [jc.simulate(design, each, **options) for each in scenarios])[0]

        def in_one_truth() -> float:
            return timed(lambda: jc.simulate(design, first, patients=500, trials=256 * 40))[0]

        row("a grid of 256 scenarios / a call for each", together, in_turn, 3)
        row("the same / as many trials of one scenario", together, in_one_truth, 3)

    def exact500(self) -> None:
        study = self.folder / "exact.toml"
        study.write_text(
            '[trial]\narms = ["a", "b"]\nresponse = "binary"\npatients = 500\n'
            "[scenarios.s]\nmean = [0.5, 0.3]\n"
            '[designs.d]\nprocedure = "biased-coin"\ntarget = "rsihr"\n'
        )
        seconds = run_command("", "simulate", study, "--exact")
        print(f"exact, 500 patients: {seconds:.0f} s, at most {peak_megabytes():.0f} MB")

    def static(self) -> None:
        import static

        static.compare(self.rounds)

    def float32(self) -> None:
        row(
            "float32 / float64",
            per_patient(*main_job(), precision="float32"),
            per_patient(*main_job()),
            self.rounds,
        )
        single, double = (
            jc.simulate(*main_job(), patients=500, trials=10_000, precision=name)
            for name in ("float32", "float64")
        )
        differ = (single["patients"].values != double["patients"].values).any((1, 2)).mean()
        gap = abs(single.allocation_mean - double.allocation_mean).max()
        print(
            f"float32 changes the counts of {differ:.2%} of trials, and a mean share by {gap:.1e}"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)}")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--rival", type=Path, default=HERE / "by_hand.c", help="another C file")
    options = parser.parse_args()
    if set(options.parts) - set(PARTS):
        parser.error(f"choose parts from {', '.join(PARTS)}")
    print(f"Python {platform.python_version()}, {os.cpu_count()} cores. Median (range):")
    with tempfile.TemporaryDirectory() as folder:
        benchmark = Benchmark(Path(folder), options.rival, options.rounds)
        # A child's peak memory counts its parent's, so those parts run before JAX is loaded.
        for part in sorted(
            options.parts or PARTS, key=lambda name: name not in ("command", "memory", "exact500")
        ):
            getattr(benchmark, part)()


if __name__ == "__main__":
    main()
