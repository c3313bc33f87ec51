"""Tables for people, and CSV for spreadsheets."""

import csv
import io
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

FORMULA_STARTS = ("=", "+", "-", "@")


class Table(NamedTuple):
    """Cells as they are shown, and notes on those that are missing or doubtful."""

    headers: list[str]
    rows: list[list[str]]
    notes: Sequence[str] = ()


def printable(text: object) -> str:
    """File names can hold bytes that are not text, which UTF-8 output would refuse."""
    return str(text).encode(errors="replace").decode()


def csv_cell(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.6g}" if math.isfinite(value) else ""
    if not isinstance(value, str):
        return "" if value is None else str(value)
    # A spreadsheet would run such text as a formula; after an apostrophe it stays text.
    risky = value.lstrip().startswith(FORMULA_STARTS) or value.startswith(("\t", "\r"))
    return printable(f"'{value}" if risky else value)


def to_csv(rows: Iterable[Mapping[str, Any]]) -> str:
    """One line per row, with a column for every key that any row has."""
    rows = list(rows)
    columns = list(dict.fromkeys(key for row in rows for key in row))
    text = io.StringIO()
    # Quoting keeps a name whole where spreadsheets split at semicolons or tabs as well.
    writer = csv.writer(text, lineterminator="\n", quoting=csv.QUOTE_ALL)
    writer.writerows([columns, *([csv_cell(row.get(key)) for key in columns] for row in rows)])
    return text.getvalue()


def join_reasons(reasons: Mapping[str, str | None]) -> list[str]:
    """One "name, name: reason" for each distinct reason."""
    names: dict[str, list[str]] = {}
    for name, reason in reasons.items():
        if reason:
            names.setdefault(reason, []).append(name)
    return [f"{', '.join(group)}: {reason}" for reason, group in names.items()]
