"""What users may rely on. public/ has a frozen list for each release, and current.txt for today.

After a deliberate addition, `python -m tests.beamtree.test_public` writes current.txt anew.
"""

import argparse
import inspect
import re
from enum import Enum
from importlib import import_module
from pathlib import Path
from typing import get_args

import pytest

import beamtree
from beamtree import figures
from beamtree.cli import COMMANDS

LISTS = Path(__file__).with_name("public")
RELEASES = sorted(LISTS.glob("*-*.txt"))  # VERSION-COMMIT.txt
# Users are handed these and never make them, so their constructors are free to change.
HANDED_OVER = {"BeamView", "ModelRows", "Node", "OpenNodes", "ProblemView", "Result", "Study"}
# The solver calls these from its other modules. They are not for users, and not promised.
_ROWS_OWN = {"check_indices", "scaled_violation", "signature", "units"}
_ROWS_OWN |= {"is_on_x", "x_terms", "y_terms"}
ENGINES_OWN = {
    "BeamView": {"share_bound"},
    "Branch": {"check"},
    "Case": {"with_doses"},
    "Count": {"row"},
    "Child": {"all_rows", "applied_to", "check_counts", "groups_within", "single_fixing"},
    "Cut": _ROWS_OWN,
    "Goal": {"mean_hinges", "measures", "voxel_hinges", "wanted_dose", "weighted"},
    "LinearRow": {"hinges", "matrix"},
    "Node": {"cuts", "groups", "imposed", "logged", "warm"},
    "OpenNodes": {"add", "checked", "clear", "readmit", "remove"},
    "Prescription": {"in_columns", "lines"},
    "Row": _ROWS_OWN,
    "Score": {"text"},
    "Structure": {"equal_shares"},
}


def signature(function):
    """Without annotations, whose text depends on the versions of Python and NumPy."""
    given = inspect.signature(function)
    public = [each for each in given.parameters.values() if each.name[0] != "_"]
    bare = [each.replace(annotation=each.empty) for each in public if each.name != "self"]
    return str(inspect.Signature(bare))


def members(kind):
    own = [each for each in kind.__mro__ if each.__module__ not in ("builtins", "typing")]
    names = {name for each in own for name in (*vars(each), *inspect.get_annotations(each))}
    names -= ENGINES_OWN.get(kind.__name__, set())
    for name in sorted(name for name in names if name[0] != "_"):
        member = getattr(kind, name, None)
        yield name + (signature(member) if callable(member) else "")


def described(name, thing):
    if inspect.isfunction(thing):
        yield name + signature(thing)
    elif not inspect.isclass(thing):
        yield f"{name} = {' | '.join(each.__name__ for each in get_args(thing))}"
    elif issubclass(thing, Enum):
        yield from (f"{name}.{each.name} = {each.value!r}" for each in thing)
    else:
        is_made = name not in HANDED_OVER and not issubclass(thing, Exception)
        yield name + (signature(thing) if is_made else "")
        yield from (f"{name}.{member}" for member in members(thing))


def flags(command):
    parser = argparse.ArgumentParser(add_help=False)
    import_module(f"beamtree.commands.{COMMANDS[command].module}").add_arguments(parser)
    return sorted(flag for action in parser._actions for flag in action.option_strings)


def surface():
    for prefix, module in ("", beamtree), ("figures.", figures):
        for name in module.__all__:
            yield from described(prefix + name, getattr(module, name))
    for command in COMMANDS:
        yield " ".join(["beamtree", command, *flags(command)])


def parts(line):
    """A line's name, and its flags, parameters or alternatives."""
    if line.startswith("beamtree "):
        _, command, *rest = line.split()
        return f"beamtree {command}", rest
    if found := re.fullmatch(r"([\w.]+)\((.*)\)", line):
        return found[1] + "()", re.split(r", (?![^(<]*[)>])", found[2]) if found[2] else []
    name, _, rest = line.partition(" = ")
    return name, rest.split(" | ") if rest else []


def still_serves(name, old, new):
    if not name.endswith("()"):
        return set(old) <= set(new)
    positional = old[: old.index("*")] if "*" in old else old
    names = [each.partition("=")[0] for each in new]
    is_in_order = names[: len(positional)] == [each.partition("=")[0] for each in positional]
    # A parameter keeps its default or gains one, and a new one has a default.
    are_kept = all(each in new or ("=" not in each and each in names) for each in old)
    return is_in_order and are_kept and all("=" in p or p[0] == "*" or p in old for p in new)


def test_the_public_names_signatures_and_flags_are_the_listed_ones():
    assert list(surface()) == (LISTS / "current.txt").read_text("utf-8").splitlines()


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_all_that_a_release_offered_is_still_offered(release):
    now = dict(map(parts, surface()))
    # The one default that was changed on purpose. Both rules prove the same optimum.
    text = release.read_text("utf-8").replace("branching='dose-share'", "branching='arcs'")
    then = dict(map(parts, text.splitlines()))
    lost = [
        name for name in then if name not in now or not still_serves(name, then[name], now[name])
    ]
    assert not lost


@pytest.mark.parametrize("new", ["f(b, a)", "f(a)", "f(a, b=2)", "f(a, b=1, *, c)", "f(a, *, b=1)"])
def test_a_changed_signature_is_noticed(new):
    assert still_serves(*parts("f(a, b=1)"), parts("f(a=0, b=1, *, c=())")[1])
    assert not still_serves(*parts("f(a, b=1)"), parts(new)[1])


def test_the_version_is_later_than_every_release():
    def numbers(version):
        return tuple(map(int, version.split(".")))

    assert numbers(beamtree.__version__) > max(numbers(p.stem.split("-")[0]) for p in RELEASES)
    citation = (LISTS.parents[2] / "CITATION.cff").read_text("utf-8")
    assert f"\nversion: {beamtree.__version__}\n" in citation


if __name__ == "__main__":
    (LISTS / "current.txt").write_text("".join(line + "\n" for line in surface()), "utf-8")
