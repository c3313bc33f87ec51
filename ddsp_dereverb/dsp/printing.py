"""Stages that print their settings, with the units."""

from typing import Any, ClassVar

from torch import Tensor, nn


def shown(value: Any) -> str:
    """Numbers to four digits. A list of equal ones is shown once."""
    if isinstance(value, Tensor):
        value = "..." if value.is_meta else value.tolist()
    if isinstance(value, list | tuple):
        parts = [shown(each) for each in value]
        return parts[0] if len(set(parts)) == 1 else f"({', '.join(parts)})"
    return f"{float(f'{value:.4g}'):g}" if isinstance(value, float) else str(value)


class Described(nn.Module):
    """`units` names the attributes to print, each with its unit or ""."""

    units: ClassVar[dict[str, str]] = {}

    def extra_repr(self) -> str:
        settings = (f"{name}={shown(getattr(self, name))} {x}" for name, x in self.units.items())
        return ", ".join(each.strip() for each in settings)
