"""What is branching on arcs worth? Draws nodes against candidates, for docs/method.md."""

import argparse
from pathlib import Path

from matplotlib.ticker import NullLocator

from beamtree import Limits, Problem, Status, Strategy, solve
from beamtree.cases.instances.recipe import Recipe
from beamtree.figures import style

SITES = "liver", "lung", "prostate"
CANDIDATES = 12, 18, 36, 60, 90, 180
MAX_BEAMS = 4
VOXELS, BEAMLET_SIZE = 600, 25  # coarse, so that a node is quick
NODE_LIMIT = 100_000
RULES = {"dose-share": style.RED, "arcs": style.BLUE}


def search(site, candidates, rule):
    """The nodes, and whether they were enough for a proof."""
    recipe = Recipe(site, "linear", 1, MAX_BEAMS, candidates, VOXELS, BEAMLET_SIZE)
    problem = Problem(recipe.case(), recipe.prescription(), MAX_BEAMS)
    result = solve(problem, Strategy(branching=rule, workers=1), Limits(nodes=NODE_LIMIT))
    print(f"{site}, {candidates} candidates, {rule}: {result.status}, {result.nodes:,} nodes")
    return result.nodes, result.status is Status.OPTIMAL


def figure(trees):
    drawn = style.new_figure(3.1 * len(SITES), 3.6)
    counts = [nodes for nodes, _ in trees.values()]
    for place, site in enumerate(SITES, 1):
        axes = style.chart(drawn, "Candidate beams", "Nodes" * (place == 1), 1, len(SITES), place)
        for rule, colour in RULES.items():
            runs = [trees[site, candidates, rule] for candidates in CANDIDATES]
            axes.loglog(CANDIDATES, [nodes for nodes, _ in runs], color=colour)
            for candidates, (nodes, proved) in zip(CANDIDATES, runs, strict=True):
                face = colour if proved else "white"
                axes.plot(candidates, nodes, "o" if proved else "^", color=colour, mfc=face)
        axes.set_title(f"{site.capitalize()}, {MAX_BEAMS} beams", size=10)
        axes.set_ylim(min(counts) / 1.5, max(counts) * 1.5)
        axes.set_xticks(CANDIDATES, map(str, CANDIDATES))
        axes.xaxis.set_minor_locator(NullLocator())
        axes.yaxis.set_major_formatter("{x:,.0f}")
    keys = [(style.key(colour, "o", "-"), rule) for rule, colour in RULES.items()]
    if not all(proved for _, proved in trees.values()):
        keys.append((style.key(style.INK, "^", mfc="white"), "stopped without a proof"))
    style.legend(drawn, keys)
    return drawn


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path, metavar="FIGURE.png")
    out = parser.parse_args().out
    runs = [(site, count, rule) for site in SITES for count in CANDIDATES for rule in RULES]
    figure({run: search(*run) for run in runs}).savefig(out, dpi=110)


if __name__ == "__main__":
    main()
