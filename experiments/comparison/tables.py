"""Values in words, and a table of them as text, Markdown and CSV."""

import csv
import io
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from decimal import ROUND_CEILING, Context
from typing import Any

ABSENT = "–"


def plain(text: object) -> str:
    """One line without control characters, which a terminal would obey."""
    return "".join(c if c.isprintable() else " " for c in str(text))


def number(value: float) -> str:
    """Four significant digits, or all those before the point."""
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e10 else f"{value:#.4g}".rstrip(".")


def bound(value: float | None, digits: int = 4) -> str:
    """An ε or a δ. Rounded up, so that it claims no more than holds, but for a sum's last bits."""
    if value is None:
        return ABSENT
    return f"{float(Context(digits, ROUND_CEILING).create_decimal(f'{value:.12g}')):g}"


def setting(value: Any) -> str:
    """A setting as it is written in an override."""
    if value is None:
        return ABSENT
    if isinstance(value, bool):
        return str(value).lower()
    return repr(value).removesuffix(".0") if isinstance(value, float) else plain(value)


def duration(seconds: float) -> str:
    for unit, size in (("h", 3600), ("min", 60), ("s", 1), ("ms", 1e-3)):
        if seconds >= 0.9995 * size:
            return f"{float(f'{seconds / size:.3g}'):g} {unit}"
    return f"{seconds * 1e6:.3g} µs"


@dataclass(frozen=True)
class Table:
    """Cells ready to show. The first and the last column are words, the others numbers."""

    header: list[str]
    rows: list[list[str]]

    @property
    def widths(self) -> list[int]:
        return [max(map(len, column)) for column in zip(self.header, *self.rows, strict=True)]

    def text(self) -> str:
        widths, lines = self.widths, []
        for row in (self.header, ["-" * width for width in widths], *self.rows):
            middle = map(str.rjust, row[1:-1], widths[1:-1])
            lines.append("  ".join([row[0].ljust(widths[0]), *middle, row[-1]]).rstrip())
        return "\n".join(map(plain, lines))

    def markdown(self) -> str:
        def line(cells: Iterable[str]) -> str:
            escaped = (re.sub(r"[\\|<*`&]|(?<=\])\(", r"\\\g<0>", cell) for cell in cells)
            return plain(f"| {' | '.join(escaped)} |")

        rule = "|---|" + "--:|" * (len(self.header) - 2) + "---|"
        return "\n".join([line(self.header), rule, *map(line, self.rows)])


def as_csv(records: Sequence[dict[str, Any]]) -> str:
    """A row for each record. Text that a spreadsheet would run as a formula gets an apostrophe."""

    def cell(value: Any) -> Any:
        if not isinstance(value, str):
            return value
        text = plain(value)
        return "'" + text if text.lstrip().startswith(("=", "+", "-", "@")) else text

    keys = list(dict.fromkeys(key for record in records for key in record))
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(map(cell, keys))
    writer.writerows([cell(record.get(key)) for key in keys] for record in records)
    return text.getvalue()
