"""What a stored number stands for: a date, by its display format, or a decimal, by its precision.

pyreadstat knows only some of the date formats, and fails on a whole file for one impossible date.
So it is asked for the bare numbers, and they are converted here.
"""

import datetime
import functools
import re
import struct
from collections.abc import Callable

import numpy as np

Converter = Callable[[float], object]

_FROM_1960 = datetime.datetime(1960, 1, 1)
_FROM_1582 = datetime.datetime(1582, 10, 14)
_DAY = 86_400
_MOST_DIGITS = 17
_SAS_DATETIMES = re.compile(
    r"DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC|WEEKV)|(E|B|IS)8601(D[TNXZ]|LX)"
    r"|NLDATM\w*|[A-Z]{3}DFDT"
)
_SAS_DATES = re.compile(
    r"DATE|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|(WORD|WEEK)DAT[EX]|MONYY|YYMON|JULIAN"
    r"|(E|B|IS)8601DA|NLDATE\w*|[A-Z]{3}DF(DD|DE|MY|WDX|WKX)|WEEK[UVW]|MINGUO|NENGO|H(EB)?DATE"
)
_SAS_TIMES = re.compile(r"TIME|TIMEAMPM|TOD|HHMM|(E|B|IS)8601(TM|TZ|LZ)")
_SPSS_DATES = re.compile(r"[AEJS]?DATE|QYR|MOYR|WKYR|DATETIME|YMDHMS")
_SPSS_TIMES = re.compile(r"D?TIME")


def format_name(display_format: str) -> str:
    """A SAS or SPSS format without its width and decimals: DATE for date9. and for DATE11."""
    return re.sub(r"\d*(\.\d*)?$", "", display_format.strip().upper())


def _after(origin: datetime.datetime, seconds: float, count: float) -> datetime.date:
    moment = origin + datetime.timedelta(seconds=seconds * count)
    return moment.date() if moment.time() == datetime.time() else moment


def _period_start(months: int, count: float) -> datetime.date:
    year, month = divmod(int(count) * months, 12)
    return datetime.date(1960 + year, month + 1, 1)


def _week_start(count: float) -> datetime.date:
    """Stata gives every year 52 weeks, of which the first starts on 1 January."""
    year, week = divmod(int(count), 52)
    return datetime.date(1960 + year, 1, 1) + datetime.timedelta(weeks=week)


def _clock_time(seconds: float) -> datetime.timedelta:
    return datetime.timedelta(seconds=seconds)


def stata_dates(display_format: str) -> Converter | None:
    """Only the letter after %t gives the unit. What follows it is the layout."""
    units: dict[str, Converter] = {
        "c": functools.partial(_after, _FROM_1960, 0.001),
        "d": functools.partial(_after, _FROM_1960, _DAY),
        "w": _week_start,
        "m": functools.partial(_period_start, 1),
        "q": functools.partial(_period_start, 3),
        "h": functools.partial(_period_start, 6),
    }
    found = re.match(r"%-?(?:t([cCdwmqh])|d)", display_format)
    return units[(found[1] or "d").lower()] if found else None


def sas_dates(display_format: str) -> Converter | None:
    name = format_name(display_format)
    if _SAS_DATETIMES.fullmatch(name):
        return functools.partial(_after, _FROM_1960, 1)
    if _SAS_DATES.fullmatch(name):
        return functools.partial(_after, _FROM_1960, _DAY)
    return _clock_time if _SAS_TIMES.fullmatch(name) else None


def spss_dates(display_format: str) -> Converter | None:
    name = format_name(display_format)
    if _SPSS_DATES.fullmatch(name):
        return functools.partial(_after, _FROM_1582, 1)
    return _clock_time if _SPSS_TIMES.fullmatch(name) else None


def single_precision(value: float) -> float:
    """The shortest decimal that single precision stores as this value: 6.1 for 6.0999999046."""
    return value if value.is_integer() else float(str(np.float32(value)))


def truncated(width: int, value: float) -> float:
    """`single_precision` for a SAS number of under eight bytes, which has lost its last ones."""
    if not value.is_integer():
        for digits in range(1, _MOST_DIGITS):
            decimal = float(f"{value:.{digits}g}")
            if struct.pack(">d", decimal)[:width] == struct.pack(">d", value)[:width]:
                return decimal
    return value
