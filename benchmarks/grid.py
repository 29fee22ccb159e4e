"""What the scripts that validate the analyses share: their command line, and the level's bound."""

import argparse
import sys
import warnings
from collections.abc import Callable, Collection, Iterable, Mapping

import pandas
from scipy import stats

import jaxcara as jc

HIGHEST_LEVEL = 0.06


def run_grid(
    description: str | None,
    responses: Collection[str],
    rows_of: Callable[[str, int], Iterable[Mapping[str, object]]],
    completed: Callable[[pandas.DataFrame], pandas.DataFrame] = lambda table: table,
) -> tuple[pandas.DataFrame, int]:
    """Simulate the responses that the command line names. Return the table and its trials."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("responses", nargs="*", help=f"any of {', '.join(responses)}")
    parser.add_argument("--trials", type=int, default=5000)
    parser.add_argument("--csv", help="write every row to this file")
    options = parser.parse_args()
    if set(options.responses) - set(responses):
        parser.error(f"choose responses from {', '.join(responses)}")
    warnings.simplefilter("ignore", jc.JaxcaraWarning)
    rows: list[Mapping[str, object]] = []
    for response in options.responses or responses:
        rows += rows_of(response, options.trials)
        table = completed(pandas.DataFrame(rows))
        print(f"{response}: done", file=sys.stderr)
        if options.csv:
            table.to_csv(options.csv, index=False)
    return table, options.trials


def highest_passing_level(trials: int) -> float:
    """The bound on the level, plus the one-sided 1% point of its Monte Carlo error."""
    error = (HIGHEST_LEVEL * (1 - HIGHEST_LEVEL) / trials) ** 0.5
    return float(HIGHEST_LEVEL + stats.norm.isf(0.01) * error)


def exit_if_unwarned(table: pandas.DataFrame, trials: int) -> None:
    """Count the cases whose level is too high with no warning of it, and exit with any such."""
    failed = table[(table.level > highest_passing_level(trials)) & ~table.warns]
    print(f"{len(failed)} of {len(table):,} cases fail with no warning.")
    if len(failed):
        sys.exit(failed.round(3).to_string())
