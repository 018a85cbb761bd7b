"""Time the report of a large random tree: its writing, its opening, and a frame in Chromium."""

import argparse
import shutil
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from playwright.sync_api import sync_playwright

from beamtree import Child, Fate, NodeDone, cli
from beamtree.bnb.bounder import Work
from beamtree.bnb.trace.records import Header
from beamtree.bnb.trace.writer import TraceWriter

FRAME = """async (frames) => {
  const view = await treeView, began = performance.now();
  for (let frame = 0; frame < frames; frame++) {
    view.redraw();
    await new Promise(requestAnimationFrame);
  }
  return (performance.now() - began) / frames;
}"""


def write_random_tree(path, size, beams=34):
    random = np.random.default_rng(0)
    waiting, made, done = [(1, 0, 0, None, 5.0)], 1, 0.0
    with TraceWriter(path, Header(beams)) as write:
        while waiting:
            *place, bound = waiting.pop(random.integers(len(waiting)))
            beam, done = int(random.integers(beams)), done + 0.001
            sides = (Child(on=[beam]), Child(off=[beam])) if made < size else ()
            children = tuple(enumerate(sides, made + 1))
            made += len(children)
            for number, child in children:
                waiting.append((number, place[0], place[2] + 1, child, bound + random.random() / 9))
            fate = Fate.BRANCHED if children else Fate.PRUNED
            y = random.random(beams) * (random.random(beams) < 0.3)
            write(
                NodeDone(*place, 0, 0, done, fate, "", bound, bound, True, y, (), Work(), children)
            )


def measure(folder, nodes, chromium):
    write_random_tree(folder / "trace.jsonl", nodes)
    began = time.perf_counter()
    cli.main(["report", str(folder)])
    report = folder / "report.html"
    print(f"{report.stat().st_size / 1e6:.1f} MB, written in {time.perf_counter() - began:.1f} s")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=["--disable-gpu"])
        page = browser.new_page(viewport={"width": 1300, "height": 900})
        began = time.perf_counter()
        page.goto(report.as_uri())
        page.wait_for_selector("#node-facts dt")
        print(f"opened in {time.perf_counter() - began:.1f} s")
        for vertical in "bound", "depth":
            page.select_option("#vertical", vertical)
            print(f"a frame by {vertical}: {page.evaluate(FRAME, 10):.0f} ms")
        for _ in range(10):
            page.dispatch_event("#zoom-in", "click")
        print(f"a frame zoomed in: {page.evaluate(FRAME, 10):.0f} ms")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nodes", type=int, default=50_000)
    nodes = parser.parse_args().nodes
    if not (chromium := shutil.which("chromium")):
        sys.exit("there is no chromium on PATH")
    with TemporaryDirectory() as folder:
        measure(Path(folder), nodes, chromium)


if __name__ == "__main__":
    main()
