"use strict";
// Unpacks the tree, and another run's if there is one, and ties the controls to their views.

const REPLAY_MILLISECONDS = 8000;
const DRAG_PIXELS = 4; // a shorter move is a click

const views = [];
let active = null; // the view that has the selected node

async function unpack(text) {
  const bytes = Uint8Array.from(atob(text), (character) => character.charCodeAt(0));
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("gzip"));
  const data = await new Response(stream).json();
  data.numbered = new Map(data.nodes.map((node) => [node.id, node]));
  data.nodes.forEach((node, order) => {
    Object.assign(node, { order, up: data.numbered.get(node.parent), children: [], plans: [] });
    node.move = data.moves[node.move];
    node.values = new Map(Object.entries(node.values));
    node.up?.children.push(node);
  });
  for (const node of data.nodes) node.children.sort((a, b) => a.x - b.x);
  for (const plan of data.plans) {
    plan.home = data.numbered.get(plan.node) ?? data.numbered.get(1);
    plan.home.plans.push(plan);
  }
  data.total = data.nodes.filter((node) => node.fate !== "open").length; // the open ones come last
  return data;
}

function select(view, node) {
  if (!node) return;
  for (const each of views) each.selected = null;
  [active, view.selected] = [view, node];
  view.across.reveal(node.x);
  view.down.reveal(TreeView.value(node, view.vertical));
  byId("find").value = node.id;
  byId("find").classList.remove("unknown");
  showNode(view.data, node, (other) => select(view, other));
  redraw();
}

function find(text) {
  const node = active.data.numbered.get(Number(text));
  if (node) return select(active, node);
  active.selected = null;
  byId("find").classList.toggle("unknown", Boolean(text));
  showNoNode(text ? `There is no node ${text} in this tree.` : "Type a node's number.");
  redraw();
}

function selectBest(view) {
  select(view, view.data.plans.at(-1)?.home ?? view.data.nodes[0]);
}

function zoom(factor) {
  const about = active.selected ? active.across.part(active.selected.x) : 0.5;
  active.across.zoom(factor, about >= 0 && about <= 1 ? about : 0.5);
  redraw();
}

function redraw() {
  for (const view of views) view.redraw();
}

function showLegend() {
  const [view] = views;
  const everyone = views.flatMap((each) => each.data.nodes);
  const { colours, cap, plans } = view.data;
  const entries = [];
  if (view.colour === "fate") {
    for (const [fate, colour] of Object.entries(colours)) {
      const counts = views.map(({ data }) => data.nodes.filter((node) => node.fate === fate).length);
      const text = `${fate}, ${counts.map(grouped).join(" and ")}`;
      if (counts.some(Boolean)) entries.push(["●", colour, text]);
    }
  } else {
    const { whole: [low], most, isWhole } = view.spans[view.colour];
    const stops = RAMP.map((_, at) => low + ((most - low) * at) / (RAMP.length - 1));
    for (const stop of new Set(stops.map((each) => (isWhole ? Math.round(each) : each)))) {
      entries.push(["●", view.shade(stop), isWhole ? grouped(stop) : +stop.toPrecision(4)]);
    }
    const lacks = (node) => !Number.isFinite(TreeView.value(node, view.colour));
    if (everyone.some(lacks)) entries.push(["●", EDGE, "none"]);
  }
  if (everyone.some((node) => node.cuts.length)) entries.push(["◇", INK, "cuts added"]);
  const found = views.map(({ data }) => data.plans);
  if (found.some((own) => own.length)) entries.push(["★", colours.plan, "best plan"]);
  if (found.some((own) => own.length > 1)) entries.push(["☆", colours.plan, "earlier plan"]);
  if (found.flat().some((plan) => !plan.node)) {
    entries.push(["☆", colours.plan, "left of the root: from outside the tree"]);
  }
  if (view.vertical === "bound") {
    if (plans.length) entries.push(["– –", colours.plan, "the best plan's objective"]);
    if (cap !== null) entries.push(["····", SOFT, "this bound or higher"]);
  }
  const keys = entries.map(([sign, colour, text]) => {
    const mark = element("b", sign);
    mark.style.color = colour;
    return element("span", mark, ` ${text}`);
  });
  byId("legend").replaceChildren(...keys);
}

// Trees side by side are replayed node for node.
function replayTo(done) {
  byId("replay").value = done;
  for (const view of views) view.done = Math.min(done, view.data.total);
  const open = views.some((view) => view.done < view.data.nodes.length);
  byId("moment").textContent = views.map(moment).join("; ") + (open ? ". Orange nodes are open." : "");
  redraw();
}

function moment({ data: { nodes, total, bounds }, done, time, plans }) {
  const figure = (value) => value?.toPrecision(7) ?? "none";
  const seconds = (nodes[done - 1]?.time ?? 0).toFixed(2);
  return (
    `${grouped(done)} of the tree's ${grouped(total)} nodes done, at ${seconds} s: ` +
    `best plan ${figure(plans.at(-1)?.objective)}, bound ${figure(latest(bounds, time))}`
  );
}

function connectReplay() {
  const total = Math.max(...views.map((view) => view.data.total));
  const done = () => byId("replay").valueAsNumber;
  let frame = null;
  const pause = () => {
    cancelAnimationFrame(frame);
    frame = null;
    byId("play").textContent = "Replay";
  };
  const play = () => {
    const [first, began] = [done() % total || 0, performance.now()];
    const step = () => {
      const part = (performance.now() - began) / REPLAY_MILLISECONDS;
      replayTo(Math.min(total, first + Math.ceil(part * total)));
      if (done() < total) frame = requestAnimationFrame(step);
      else pause();
    };
    byId("play").textContent = "Pause";
    step();
  };
  byId("play").onclick = () => (frame === null ? play() : pause());
  byId("replay").max = total;
  byId("replay").oninput = ({ target }) => {
    pause();
    replayTo(target.valueAsNumber);
  };
  replayTo(total);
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
    redraw();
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
    redraw();
  };
}

function connectKeys(view) {
  view.canvas.onkeydown = (event) => {
    const node = view.selected ?? view.data.nodes[0];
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

function connectControls() {
  const measures = Object.keys(views[0].spans).filter((each) => !["depth", "bound"].includes(each));
  for (const measure of measures) byId("colour").append(new Option(measure, measure));
  for (const name of ["vertical", "colour"]) {
    const choose = () => {
      for (const view of views) view[name] = byId(name).value;
      showLegend();
      redraw();
    };
    byId(name).onchange = choose;
    choose(); // a browser may have kept the choice over a reload
  }
  document.onkeydown = (event) => {
    const factor = { "+": 2, "=": 2, "-": 0.5, "−": 0.5 }[event.key];
    const isTaken = event.ctrlKey || event.metaKey || event.target.matches("#find, select");
    if (factor && !isTaken) zoom(factor);
  };
  byId("best").onclick = () => selectBest(active);
  byId("best").disabled = !views.some(({ data }) => data.plans.length);
  byId("zoom-in").onclick = () => zoom(2);
  byId("zoom-out").onclick = () => zoom(0.5);
  byId("fit").onclick = () => {
    for (const view of views) for (const span of [view.across, view.down]) span.fit();
    redraw();
  };
  byId("find").oninput = ({ target }) => find(target.value);
  new ResizeObserver(redraw).observe(byId("tree"));
}

async function explore() {
  const ids = ["tree", "other-tree"].filter(byId);
  const trees = await Promise.all(ids.map((id) => unpack(byId(`${id}-data`).textContent)));
  const spans = TreeView.spansOf(trees);
  views.push(...ids.map((id, at) => new TreeView(byId(id), trees[at], spans)));
  views.forEach(connectPointer);
  views.forEach(connectKeys);
  connectControls();
  connectReplay();
  selectBest(views[0]);
  return views[0];
}

const treeView = explore();
