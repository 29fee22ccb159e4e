"""Read a text file however it was saved."""

import codecs
import warnings
from pathlib import Path

from jaxcara.errors import InputError, JaxcaraWarning

# UTF-32's marks begin with UTF-16's, so they come first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


def read_text(path: Path, most_bytes: int, encoding: str | None = None) -> str:
    """Return a file's text with plain line ends and no byte-order mark."""
    try:
        with path.open("rb") as file:
            raw = file.read(most_bytes + 1)
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}.") from None
    if len(raw) > most_bytes:
        raise InputError(f"is larger than the limit of {most_bytes // 2**20} MiB.")
    text = _decode(raw, path, encoding).lstrip("\ufeff").rstrip("\x1a")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _declared_encoding(raw: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if raw.startswith(mark):
            return encoding
    # UTF-16 with no mark shows itself by the zero half of each ASCII character.
    even, odd = raw[0::2].count(0), raw[1::2].count(0)
    if max(even, odd) > len(raw) / 8:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _decode(raw: bytes, path: Path, encoding: str | None) -> str:
    declared = _declared_encoding(raw) or encoding
    try:
        text = raw.decode(declared or "utf-8")
    except LookupError:
        raise InputError(f"the encoding {encoding!r} is unknown. Name one like cp1251.") from None
    except UnicodeDecodeError as error:
        if declared and declared == encoding:
            raise InputError(f"is not text in the encoding {encoding}.") from None
        if declared or 0 in raw:
            raise InputError("is not a text file, or is damaged. Save it as UTF-8 text.") from None
        line = raw[: error.start].count(b"\n") + 1
        warnings.warn(
            f"{path}: line {line} is not UTF-8, so the file was read as Windows-1252. If a name "
            "looks wrong, save the file as UTF-8.",
            JaxcaraWarning,
            stacklevel=2,
        )
        text = raw.decode("cp1252", errors="replace")
    if "\0" in text:
        raise InputError("is not a text file. Save it as UTF-8 text.")
    return text
