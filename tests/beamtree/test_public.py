"""public.txt lists what users may rely on. A line may be added or extended, but never lost."""

import argparse
import inspect
from enum import Enum
from importlib import import_module
from pathlib import Path
from typing import get_args

import beamtree
from beamtree import figures
from beamtree.cli import COMMANDS

# Users are handed these and never make them, so their constructors are free to change.
HANDED_OVER = {"BeamView", "Node", "OpenNodes", "ProblemView", "Result", "Study"}
# The solver calls these from its other modules. They are not for users, and not promised.
_ROWS_OWN = {"check_indices", "scaled_violation", "signature", "units"}
_ROWS_OWN |= {"is_on_x", "x_terms", "y_terms"}
ENGINES_OWN = {
    "Branch": {"check"},
    "Child": {"applied_to", "single_fixing"},
    "Cut": _ROWS_OWN,
    "Goal": {"mean_hinges", "voxel_hinges"},
    "LinearRow": {"hinges", "matrix"},
    "Node": {"cuts", "imposed", "logged", "warm"},
    "OpenNodes": {"add", "checked", "clear", "readmit", "remove"},
    "Prescription": {"in_columns"},
    "Row": _ROWS_OWN,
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


def test_the_public_names_signatures_and_flags_are_the_listed_ones():
    listed = Path(__file__).with_name("public.txt").read_text("utf-8").splitlines()
    assert list(surface()) == listed
