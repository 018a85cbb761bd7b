"""GraphML, written line by line: networkx's writer is slow on a large tree."""

import html
from collections.abc import Iterator
from typing import Any

from bnb.text import escaped
from bnb.trace.tree import Trace

_TYPES = {bool: "boolean", int: "long", float: "double", str: "string"}


def graphml_lines(trace: Trace) -> Iterator[str]:
    columns = trace.columns()
    numbers = columns.pop("id")
    yield '<?xml version="1.0" encoding="UTF-8"?>'
    yield '<graphml xmlns="http://graphml.graphdrawing.org/xmlns">'
    for key, values in columns.items():
        if kind := next((_TYPES[type(value)] for value in values if value is not None), None):
            yield f'<key id="{key}" for="node" attr.name="{key}" attr.type="{kind}"/>'
    yield '<key id="edge" for="edge" attr.name="branch" attr.type="string"/>'
    yield '<graph edgedefault="directed">'
    for number, *values in zip(numbers, *columns.values(), strict=True):
        yield f'<node id="{number}">{"".join(map(_data, columns, values))}</node>'
    for number, parent, branch in zip(numbers, columns["parent"], columns["branch"], strict=True):
        if parent:
            yield f'<edge source="{parent}" target="{number}">{_data("edge", branch)}</edge>'
    yield "</graph>"
    yield "</graphml>"


def _data(key: str, value: Any) -> str:
    if value is None:
        return ""
    if isinstance(value, str):
        text = html.escape(escaped(value), quote=False)
    else:
        text = str(value).lower().replace("inf", "Infinity")  # GraphML spells values as Java does
    return f'<data key="{key}">{text}</data>'
