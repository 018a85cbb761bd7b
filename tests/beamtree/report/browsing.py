"""Opens a run's report, and works its tree."""

from beamtree.cli import main

PLACE = """async (id) => {
  const view = await treeView, node = view.data.numbered.get(id);
  await new Promise(requestAnimationFrame);
  return {x: view.x(node), y: view.y(node)};
}"""

PIXEL = """({x, y}) => {
  const copy = new OffscreenCanvas(1, 1).getContext("2d");
  copy.drawImage(byId("tree"), -Math.floor(x), -Math.floor(y));
  const parts = [...copy.getImageData(0, 0, 1, 1).data].slice(0, 3);
  return "#" + parts.map((part) => part.toString(16).padStart(2, "0")).join("");
}"""


def reported(folder, *flags):
    assert main(["report", str(folder), *map(str, flags)]) == 0
    return folder


def click(page, number):
    page.click("#tree", position=page.evaluate(PLACE, number))
    names, values = (page.locator(f"#node-facts {tag}").all_inner_texts() for tag in ("dt", "dd"))
    return dict(zip(names, values, strict=True))
