"use strict";
// Unpacks the tree, and ties the controls to its view.

const REPLAY_MILLISECONDS = 8000;
const DRAG_PIXELS = 4; // a shorter move is a click

async function unpack(text) {
  const bytes = Uint8Array.from(atob(text), (character) => character.charCodeAt(0));
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("gzip"));
  const data = await new Response(stream).json();
  data.numbered = new Map(data.nodes.map((node) => [node.id, node]));
  data.nodes.forEach((node, order) => {
    Object.assign(node, { order, up: data.numbered.get(node.parent), children: [] });
    node.up?.children.push(node);
  });
  for (const node of data.nodes) node.children.sort((a, b) => a.x - b.x);
  return data;
}

function select(view, node) {
  if (!node) return;
  view.selected = node;
  view.across.reveal(node.x);
  view.down.reveal(TreeView.value(node, view.vertical));
  byId("find").value = node.id;
  showNode(view.data, node, (other) => select(view, other));
  view.redraw();
}

function showLegend(view) {
  const { nodes, colours, cap, objectives } = view.data;
  const entries = [];
  if (view.colour === "fate") {
    for (const [fate, colour] of Object.entries(colours)) {
      const count = nodes.filter((node) => node.fate === fate).length;
      if (count) entries.push(["●", colour, `${fate}, ${grouped(count)}`]);
    }
  } else {
    const [low, high] = view.spans[view.colour].whole;
    RAMP.forEach((colour, at) => {
      entries.push(["●", colour, +(low + ((high - low) * at) / (RAMP.length - 1)).toPrecision(4)]);
    });
  }
  if (nodes.some((node) => node.plans.length)) entries.push(["★", colours.plan, "better plan found"]);
  if (view.vertical === "bound") {
    if (objectives.length) entries.push(["– –", colours.plan, "best plan"]);
    if (cap !== null) entries.push(["····", SOFT, "this bound or higher"]);
  }
  const keys = entries.map(([sign, colour, text]) => {
    const mark = element("b", sign);
    mark.style.color = colour;
    return element("span", mark, ` ${text}`);
  });
  byId("legend").replaceChildren(...keys);
}

function replayTo(view, done) {
  const { nodes, objectives, bounds } = view.data;
  byId("replay").value = view.done = done;
  const figure = (series) => latest(series, view.time)?.toPrecision(7) ?? "none";
  const seconds = (nodes[done - 1]?.time ?? 0).toFixed(2);
  byId("moment").textContent =
    `${grouped(done)} of ${grouped(nodes.length)} nodes, at ${seconds} s: ` +
    `best plan ${figure(objectives)}, bound ${figure(bounds)}` +
    (done < nodes.length ? ". Orange nodes are open." : "");
  view.redraw();
}

function connectReplay(view) {
  const total = view.data.nodes.length;
  let frame = null;
  const pause = () => {
    cancelAnimationFrame(frame);
    frame = null;
    byId("play").textContent = "Replay";
  };
  const play = () => {
    const [first, began] = [view.done % total, performance.now()];
    const step = () => {
      const part = (performance.now() - began) / REPLAY_MILLISECONDS;
      replayTo(view, Math.min(total, first + Math.ceil(part * total)));
      if (view.done < total) frame = requestAnimationFrame(step);
      else pause();
    };
    byId("play").textContent = "Pause";
    step();
  };
  byId("play").onclick = () => (frame === null ? play() : pause());
  byId("replay").max = total;
  byId("replay").oninput = ({ target }) => {
    pause();
    replayTo(view, target.valueAsNumber);
  };
  replayTo(view, total);
}

function connectPointer(view) {
  const { canvas } = view;
  let last = null;
  let moved = 0;
  canvas.onpointerdown = (event) => {
    [last, moved] = [event, 0];
    canvas.setPointerCapture(event.pointerId);
  };
  canvas.onpointermove = (event) => {
    if (!last) return;
    const [dx, dy] = [last.clientX - event.clientX, last.clientY - event.clientY];
    view.across.pan(dx / view.width);
    view.down.pan(dy / view.height);
    [last, moved] = [event, moved + Math.hypot(dx, dy)];
    view.redraw();
  };
  canvas.onpointerup = (event) => {
    if (last && moved < DRAG_PIXELS) select(view, view.nodeAt(event.offsetX, event.offsetY));
  };
  canvas.onlostpointercapture = () => (last = null);
  canvas.onwheel = (event) => {
    const factor = Math.exp(-(event.deltaY || event.deltaX) / 400);
    const span = event.shiftKey ? view.down : view.across;
    const before = span.size;
    if (event.shiftKey) span.zoom(factor, (event.offsetY - MARGIN.top) / view.height);
    else span.zoom(factor, (event.offsetX - MARGIN.left) / view.width);
    if (Math.abs(span.size / before - 1) > 1e-9) event.preventDefault(); // else the page scrolls on
    view.redraw();
  };
}

function connectKeys(view) {
  view.canvas.onkeydown = (event) => {
    const node = view.selected;
    const row = view.data.nodes.filter((each) => each.depth === node.depth);
    const at = row.sort((a, b) => a.x - b.x).indexOf(node);
    const moves = {
      ArrowUp: node.up,
      ArrowDown: node.children[0],
      ArrowLeft: row[at - 1],
      ArrowRight: row[at + 1],
    };
    if (!(event.key in moves)) return;
    event.preventDefault();
    select(view, moves[event.key]);
  };
}

function connectControls(view) {
  for (const name of ["vertical", "colour"]) {
    view[name] = byId(name).value; // a browser may have kept the choice over a reload
    byId(name).onchange = ({ target }) => {
      view[name] = target.value;
      showLegend(view);
      view.redraw();
    };
  }
  const zoom = (factor) => {
    const about = view.across.part(view.selected.x);
    view.across.zoom(factor, about >= 0 && about <= 1 ? about : 0.5);
    view.redraw();
  };
  byId("zoom-in").onclick = () => zoom(2);
  byId("zoom-out").onclick = () => zoom(0.5);
  byId("fit").onclick = () => {
    view.across.fit();
    view.down.fit();
    view.redraw();
  };
  byId("find").oninput = ({ target }) => select(view, view.data.numbered.get(target.valueAsNumber));
  new ResizeObserver(() => view.redraw()).observe(view.canvas);
}

const treeView = unpack(byId("tree-data").textContent).then((data) => {
  const view = new TreeView(byId("tree"), data);
  for (const connect of [connectControls, connectPointer, connectKeys, connectReplay]) connect(view);
  showLegend(view);
  select(view, data.nodes.findLast((node) => node.plans.length) ?? data.nodes[0]);
  return view;
});
