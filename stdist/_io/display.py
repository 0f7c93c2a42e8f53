"""Tables for a terminal or a notebook. The first row holds the headings, and the first column the names."""

import html
import math
from collections.abc import Sequence


def number_text(value: float) -> str:
    """Return five digits, or a dash for NaN."""
    return "-" if math.isnan(value) else f"{value:.5g}"


def text_table(rows: Sequence[Sequence[str]]) -> str:
    """Align the names to the left, and the other columns to the right."""
    first, *others = (max(map(len, column)) for column in zip(*rows, strict=True))
    lines = ("  ".join([name.ljust(first), *map(str.rjust, cells, others)]) for name, *cells in rows)
    return "\n".join(map(str.rstrip, lines))


def html_table(rows: Sequence[Sequence[str]]) -> str:
    """Return a table with every cell escaped."""
    head, *body = ([html.escape(cell) for cell in row] for row in rows)
    lines = (f"<tr><th>{name}</th><td>{'</td><td>'.join(cells)}</td></tr>" for name, *cells in body)
    headings = "".join(f"<th>{cell}</th>" for cell in head)
    return f"<table><thead><tr>{headings}</tr></thead><tbody>{''.join(lines)}</tbody></table>"
