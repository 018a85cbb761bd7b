"""Write docs/reference.md from the docstrings of the public names: python -m scripts.reference

A field is described by the comment at the end of its line.
"""

import ast
import inspect
import io
import re
import textwrap
import tokenize
from enum import Enum
from functools import cache
from pathlib import Path
from typing import get_args

import beamtree
from beamtree import figures
from tests.beamtree.test_public import HANDED_OVER, members

PAGE = Path(__file__).resolve().parents[1] / "docs" / "reference.md"
WIDTH = 96
INTRODUCTION = """\
# Reference

These are the public names of `beamtree`. A program that uses only them keeps working in later
versions, while modules such as `beamtree.bnb` may change. [Python](python.md) introduces them with
examples.

`python -m scripts.reference` writes this page from the docstrings, so edit those and not the page.
"""
# A name goes under the topic with the longest prefix of its module.
TOPICS = {
    "Solving": ["", "bnb.limits"],
    "Cases and prescriptions": ["cases"],
    "Judging plans and cuts": ["analysis", "checker", "cases.audit", "cases.dvh"],
    "Studies": ["studies"],
    "Plug-ins": ["bnb", "models"],
    "Events and traces": ["bnb.events", "bnb.trace"],
    "Figures": ["figures"],
}


def page():
    things = {name: getattr(beamtree, name) for name in beamtree.__all__}
    things |= {f"figures.{name}": getattr(figures, name) for name in figures.__all__}
    index, sections = [], []
    for topic in TOPICS:
        names = sorted((name for name in things if topic_of(things[name]) == topic), key=str.lower)
        index.append((topic, ", ".join(f"[`{name}`](#{anchor(name, things)})" for name in names)))
        sections += [f"## {topic}", *(entry(name, things) for name in names)]
    return "\n\n".join([INTRODUCTION.rstrip(), table(("topic", "names"), index), *sections]) + "\n"


def topic_of(thing):
    module = (get_args(thing) or [thing])[0].__module__.removeprefix("beamtree.")
    found = [(len(p), topic) for topic in TOPICS for p in TOPICS[topic] if module.startswith(p)]
    return max(found)[1]


def heading(name, things):
    return f"class {name}" if inspect.isclass(things[name]) else name


def anchor(name, things):
    return heading(name, things).lower().replace(".", "").replace(" ", "-")


def entry(name, things):
    thing = things[name]
    if inspect.isfunction(thing):
        parts = [code(signature(name, thing)), prose(thing)]
    elif not inspect.isclass(thing):
        parts = [f"Any of {', '.join(f'`{each.__name__}`' for each in get_args(thing))}."]
    else:
        is_made = name not in HANDED_OVER and not issubclass(thing, Enum | Exception)
        parts = [code(constructor(name, thing)) if is_made else "", prose(thing)]
        rows = list(member_rows(thing))
        if plain := [shown for shown, meaning in rows if not meaning]:
            parts.append(
                f"It has {', '.join(plain)}{', and these:' if rows[len(plain) :] else '.'}"
            )
        if described := [row for row in rows if row[1]]:
            parts.append(table(("member", "meaning"), described))
    return "\n\n".join(filter(None, [f"### {heading(name, things)}", *parts]))


@cache
def source_of(module):
    """Its definitions by name, and the comments that end its lines by line number."""
    text = inspect.getsource(module)
    tokens = tokenize.generate_tokens(io.StringIO(text).readline)
    comments = {
        token.start[0]: token.string.lstrip("# ")
        for token in tokens
        if token.type == tokenize.COMMENT and not re.match(r"# (noqa|type:)", token.string)
    }
    return {node.name: node for node in ast.parse(text).body if hasattr(node, "name")}, comments


def definition(thing):
    return source_of(inspect.getmodule(thing))[0][thing.__name__]


def docstring(thing):
    """From the source, since a dataclass or an enum that has none is given one."""
    return ast.get_docstring(definition(thing)) or ""


def prose(thing):
    lines = docstring(thing).splitlines()
    return "\n".join(line if line.startswith("    ") else escaped(line) for line in lines)


def escaped(text):
    return re.sub(r"`[^`]*`|([*<])", lambda found: f"\\{found[1]}" if found[1] else found[0], text)


def signature(name, function):
    """With annotations as they are written, since an evaluated one's text depends on versions."""
    given = inspect.signature(function)
    node = ast.parse(textwrap.dedent(inspect.getsource(function))).body[0]
    written = {each.arg: each.annotation for each in ast.walk(node.args) if type(each) is ast.arg}
    parameters = [
        each.replace(annotation=Text(ast.unparse(written[each.name])))
        for each in given.parameters.values()
        if written[each.name]
    ]
    returned = Text(ast.unparse(node.returns))
    return name + str(inspect.Signature(parameters, return_annotation=returned))


class Text(str):
    """Shown without quotes."""

    def __repr__(self):
        return self.strip("'") if self.startswith("'") else str(self)


def constructor(name, kind):
    given = inspect.signature(kind).parameters.values()
    bare = [each.replace(annotation=each.empty) for each in given if each.name[0] != "_"]
    return name + str(inspect.Signature(bare)).replace("<factory>", "...")


def member_rows(kind):
    is_enum = issubclass(kind, Enum)
    wanted = set(kind.__members__) if is_enum else {m.partition("(")[0] for m in members(kind)}
    for owner in kind.__mro__:
        if owner.__module__.startswith("beamtree."):
            for name, shown, meaning in declared(owner):
                if name in wanted:
                    wanted.remove(name)
                    yield f"`{shown}`", escaped(" ".join(meaning.split()))
    yield from ((f"`{name}`", "") for name in sorted(wanted) if not issubclass(kind, Exception))


def declared(kind):
    """Each member's name, its declaration and its description."""
    comments = source_of(inspect.getmodule(kind))[1]
    for node in definition(kind).body:
        match node:
            case ast.AnnAssign(target=ast.Name(name)):
                shown = f"{name}: {ast.unparse(node.annotation)}"
                yield name, shown, comments.get(node.end_lineno, "")
            case ast.Assign(targets=[ast.Name(name)]):
                yield name, ast.unparse(node), comments.get(node.end_lineno, "")
            case ast.FunctionDef(name=name, returns=returns) if name[0] != "_":
                if callable(method := getattr(kind, name)):
                    shown = signature(name, method)
                else:
                    shown = f"{name}: {ast.unparse(returns)}"
                yield name, shown, ast.get_docstring(node) or ""


def code(call):
    """Broken after the commas between parameters, where it is too long for a line."""
    lines, depth, start = [""], 0, 0
    for at, character in enumerate(call + ","):
        depth += (character in "([{") - (character in ")]}")
        if character == "," and depth <= 1:
            piece, start = call[start : at + 1], at + 1
            if lines[-1] and len(lines[-1] + piece) > WIDTH:
                lines.append("   ")
            lines[-1] += piece
    return "\n".join(["```text", *lines, "```"])


def table(headers, rows):
    cells = [headers, ["---"] * len(headers), *rows]
    return "\n".join("| " + " | ".join(c.replace("|", r"\|") for c in row) + " |" for row in cells)


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
