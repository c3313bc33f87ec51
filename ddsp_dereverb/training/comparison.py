"""From each item's scores to each method's summary, and its paired differences from a baseline."""

from collections.abc import Iterable
from typing import Any

from ddsp_dereverb.metrics.intervals import interval

Row = dict[str, Any]


def with_differences(rows: list[Row], metrics: Iterable[str], baseline: str) -> list[Row]:
    """Items differ more than methods do, so each score is held against that of the same item."""
    base = {row["item"]: row for row in rows if row["method"] == baseline}
    return [
        row | {f"{name}_difference": row[name] - base[row["item"]][name] for name in metrics}
        for row in rows
    ]


def summarise(rows: list[Row], metrics: Iterable[str]) -> Row:
    """The mean and the interval of each column of one method's rows."""
    summary = {"time": interval([row["time"] for row in rows])}
    for name in metrics:
        weights = [row.get(f"{name}_weight", 1) for row in rows]
        for key in filter(rows[0].__contains__, (name, f"{name}_gain", f"{name}_difference")):
            summary[key] = interval([row[key] for row in rows], weights)
    return summary
