"""List the rules that can be chosen by name, under the flag that takes them."""

import argparse
from collections.abc import Mapping
from functools import partial

from rich.text import Text

from beamtree.bnb.io.text import escaped, row_text
from beamtree.bnb.rows import Cut
from beamtree.building.catalog import BUILT_IN
from beamtree.building.plugin_file import load_plugins
from beamtree.commands import options
from beamtree.log.terminal import Terminal
from beamtree.strategy import Strategy

_NAME_WIDTH = 16


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_plugin_argument(parser)


def run(args: argparse.Namespace) -> int:
    files = {str(path): load_plugins(path) for path in args.plugin or ()}
    defaults = Strategy()
    for kind, plugins in BUILT_IN.items():
        default = getattr(defaults, kind)
        if plugins:
            _section(f"--{kind}", plugins, (default,) if isinstance(default, str) else default)
    for path, own in files.items():
        _section(path, own, ())
    Terminal().print("* is a default.")
    return 0


def _section(title: str, plugins: Mapping[str, object], defaults: tuple[str, ...]) -> None:
    console = Terminal()
    console.print(escaped(title), style="bold", soft_wrap=True)
    for name, plugin in plugins.items():
        label = f"{'*' if name in defaults else ' '} {name:<{_NAME_WIDTH}} "
        console.print(Text.assemble((label, "cyan"), escaped(_describe(plugin))), soft_wrap=True)
    console.line()


def _describe(plugin: object) -> str:
    if isinstance(plugin, Cut):
        return row_text(plugin, most_terms=8)
    text = (plugin.func if isinstance(plugin, partial) else plugin).__doc__ or ""
    return text.strip().partition("\n")[0]
