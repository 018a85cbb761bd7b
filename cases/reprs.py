"""Reprs that fit a notebook's cell."""

from dataclasses import fields
from typing import Any

import numpy as np


def brief(instance: Any) -> str:
    """A dataclass without the fields that have their defaults, and with long arrays cut short."""
    values = ((field, getattr(instance, field.name)) for field in fields(instance))
    with np.printoptions(threshold=6, edgeitems=2):
        parts = [
            f"{field.name}={value!r}"
            for field, value in values
            if hasattr(value, "shape") or value != field.default
        ]
    return f"{type(instance).__name__}({', '.join(parts)})"
