"""How a result shows itself at a prompt, and in a notebook."""

import html
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas

_NUMBER = "{:z.4g}".format


def as_text(heading: list[str], table: "pandas.DataFrame") -> str:
    return "\n".join([*heading, table.to_string(float_format=_NUMBER, na_rep="-")])


def as_html(heading: list[str], table: "pandas.DataFrame") -> str:
    lines = "".join(f"<p>{html.escape(line)}</p>" for line in heading)
    return lines + table.to_html(float_format=_NUMBER, na_rep="-")
