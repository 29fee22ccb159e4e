"""Arguments and options that several commands share."""

from pathlib import Path
from typing import Annotated

import typer


def text(metavar: str, about: str) -> object:
    return typer.Option(metavar=metavar, help=about)


StudyFile = Annotated[Path, typer.Argument(metavar="STUDY", help="The study file.")]
Design = Annotated[list[str] | None, text("NAME", "Use only this design. It can be repeated.")]
ScenarioName = Annotated[
    list[str] | None,
    text("NAME", "Use only this scenario. It can be repeated."),
]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON in place of tables.")]
Patients = Annotated[
    int | None, typer.Option(help="The (maximum) sample size, in place of the study's.")
]
Seed = Annotated[int, typer.Option(help="The same seed gives the same result.")]
Power = Annotated[float, typer.Option(help="The power to reach.")]
Table = Annotated[Path, typer.Argument(metavar="PATIENTS", help="The table of patients so far.")]
ArmColumn = Annotated[str, text("COLUMN", "The column of arms.")]
ResponseColumn = Annotated[str, text("COLUMN", "The column of responses.")]
Enrolled = Annotated[str | None, text("COLUMN", "Dates of enrolment, if not in 'enrolled'.")]
Responded = Annotated[str | None, text("COLUMN", "Dates of response, if not in 'responded'.")]
Success = Annotated[
    list[str] | None, text("VALUE", "A binary response that counts as 1. Repeatable.")
]
Failure = Annotated[
    list[str] | None,
    text("VALUE", 'A response that counts as 0, or "" for an empty cell. Repeatable.'),
]
Id = Annotated[
    str | None, typer.Option("--id", metavar="COLUMN", help="The column of patient ids, or none.")
]
Where = Annotated[list[str] | None, text("COLUMN=VALUE", "Take only these rows. Repeatable.")]
Missing = Annotated[
    list[str] | None, text("[COLUMN=]CODE", "A code for a missing value. Repeatable.")
]
ArmName = Annotated[
    list[str] | None, text("CODE=NAME", "The arm that a code stands for. Repeatable.")
]
Event = Annotated[
    str | None, text("COLUMN", "Where 1 or R's 2 marks an event; or COLUMN=VALUE, or none.")
]
Censored = Annotated[
    str | None, text("COLUMN", "Where 1 marks a censored time. The default is CNSR.")
]
Exposure = Annotated[str | None, text("COLUMN", "The times at risk of counts, or none.")]
Unit = Annotated[str | None, text("NAME", "The unit of survival times, such as days.")]
Decimal = Annotated[str | None, text("MARK", "point or comma, if the table leaves it in doubt.")]
Dates = Annotated[str | None, text("ORDER", "day-first or month-first, if it is in doubt.")]
Sheet = Annotated[str | None, text("NAME", "The worksheet or dataset, if several would do.")]
Encoding = Annotated[str | None, text("NAME", "A code page other than Windows-1252, as cp1251.")]
FoundStudy = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Write the study with what was found.")
]
Exact = Annotated[
    bool | None,
    typer.Option(
        "--exact/--simulated", help="How to compute. The default is exact where possible."
    ),
]
Span = tuple[float, float] | None
