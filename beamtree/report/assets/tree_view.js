"use strict";
// The tree on a canvas. Of nodes that share a cell of the screen only the first is drawn,
// so that a frame costs little more for a large tree than for one that fills the screen.

const MARGIN = { left: 64, right: 26, top: 20, bottom: 16 };
const RAMP = ["#440154", "#46327e", "#365c8d", "#277f8e", "#1fa187", "#4ac16d", "#a0da39"];
const [INK, SOFT, GRID, EDGE] = ["#22303c", "#5d6b79", "#edf0f3", "#c3cbd3"];
const VALUE = "value: ";
const CELL = 3; // pixels
const MOST_EDGES = 2500; // the shallowest in view; more would be a grey smear
const MOST_LABELS = 200;
const LONGEST_LABEL = 24;
const REACH = 14; // pixels within which a click finds a node

// The part of a range that is in view.
class Span {
  constructor(low, high) {
    this.whole = [low, high > low ? high : low + 1];
    this.fit();
  }

  fit() {
    [this.low, this.high] = this.whole;
  }

  get size() {
    return this.high - this.low;
  }

  part(value) {
    return (value - this.low) / this.size;
  }

  zoom(factor, about) {
    const whole = this.whole[1] - this.whole[0];
    const size = Math.min(whole, Math.max(this.size / factor, whole * 1e-6));
    this.place(this.low + about * (this.size - size), size);
  }

  pan(part) {
    this.place(this.low + part * this.size, this.size);
  }

  reveal(value) {
    if (value < this.low || value > this.high) this.pan(this.part(value) - 0.5);
  }

  place(low, size) {
    this.low = Math.max(this.whole[0], Math.min(low, this.whole[1] - size));
    this.high = this.low + size;
  }
}

class TreeView {
  // `spans` gives the range of each measure. Trees side by side share it, and so their axis.
  constructor(canvas, data, spans) {
    Object.assign(this, { canvas, data, vertical: "depth", colour: "fate", selected: null });
    this.context = canvas.getContext("2d");
    this.done = data.total; // how many nodes the replay has reached
    this.leaves = data.nodes.filter((node) => !node.children.length).length;
    this.byDepth = [...data.nodes].sort((a, b) => a.depth - b.depth);
    this.across = new Span(0, 1);
    this.spans = spans;
    this.measure();
  }

  // A measure is "depth", "bound", "cuts", or a plug-in's value after VALUE.
  static value(node, measure) {
    if (measure === "depth") return node.depth;
    if (measure === "bound") return node.height;
    if (measure === "cuts") return node.cuts.length || undefined;
    const logged = node.values.get(measure.slice(VALUE.length));
    return typeof logged === "number" ? logged : undefined;
  }

  static spansOf(trees) {
    const nodes = trees.flatMap((data) => data.nodes);
    const names = new Set(nodes.flatMap((node) => [...node.values.keys()]));
    const spans = {};
    for (const measure of ["depth", "bound", "cuts", ...[...names].map((name) => VALUE + name)]) {
      const values = nodes.map((node) => TreeView.value(node, measure));
      if (measure === "bound") values.push(...trees.map((data) => data.plans.at(-1)?.objective));
      const sorted = Float64Array.from(values.filter(Number.isFinite)).sort();
      if (!sorted.length) continue;
      spans[measure] = new Span(sorted[0], sorted.at(-1));
      Object.assign(spans[measure], { most: sorted.at(-1), isWhole: sorted.every(Number.isInteger) });
    }
    return spans;
  }

  get down() {
    return this.spans[this.vertical];
  }

  measure() {
    this.width = Math.max(1, this.canvas.clientWidth - MARGIN.left - MARGIN.right);
    this.height = Math.max(1, this.canvas.clientHeight - MARGIN.top - MARGIN.bottom);
  }

  level(value) {
    return MARGIN.top + this.height * this.down.part(value);
  }

  x(node) {
    return MARGIN.left + this.width * this.across.part(node.x);
  }

  y(node) {
    return this.level(TreeView.value(node, this.vertical));
  }

  exists(node) {
    return !node.up || node.up.order < this.done;
  }

  colourOf(node) {
    if (node.order >= this.done) return this.data.colours.open;
    if (this.colour === "fate") return this.data.colours[node.fate];
    return this.shade(TreeView.value(node, this.colour));
  }

  shade(value) {
    const [low, high] = this.spans[this.colour].whole;
    return RAMP[Math.round(((value - low) / (high - low)) * (RAMP.length - 1))] ?? EDGE;
  }

  nodeAt(x, y) {
    let [nearest, least] = [null, REACH ** 2];
    for (const plan of this.plans) {
      const [starX, starY] = this.starAt(plan);
      const distance = (starX - x) ** 2 + (starY - y) ** 2;
      if (distance < least) [nearest, least] = [plan.home, distance];
    }
    for (const node of this.data.nodes) {
      const distance = (this.x(node) - x) ** 2 + (this.y(node) - y) ** 2;
      if (distance < least && this.exists(node)) [nearest, least] = [node, distance];
    }
    return nearest;
  }

  redraw() {
    this.frame ??= requestAnimationFrame(() => {
      this.frame = null;
      this.draw();
    });
  }

  draw() {
    const { canvas, context } = this;
    this.measure();
    canvas.width = canvas.clientWidth * devicePixelRatio;
    canvas.height = canvas.clientHeight * devicePixelRatio;
    context.scale(devicePixelRatio, devicePixelRatio);
    context.font = "11px system-ui, sans-serif";
    this.drawAxis();
    context.beginPath();
    context.rect(MARGIN.left - 8, 0, canvas.clientWidth, canvas.clientHeight);
    context.clip();
    const room = this.width / (this.leaves * this.across.size); // pixels for each leaf
    const radius = Math.max(1.3, Math.min(6, 1.3 * Math.sqrt(room)));
    const nodes = this.inView();
    [context.strokeStyle, context.lineWidth] = [EDGE, 1 / devicePixelRatio];
    for (const node of nodes.slice(0, MOST_EDGES)) this.drawEdge(node);
    this.drawSelection(radius);
    for (const node of nodes) this.drawNode(node, radius);
    this.drawBranches(nodes.slice(0, MOST_EDGES));
    this.drawPlans();
  }

  // Those that show, or whose edge may.
  inView() {
    const { clientWidth: width, clientHeight: height } = this.canvas;
    const columns = Math.ceil(width / CELL);
    const taken = new Uint8Array(columns * Math.ceil(height / CELL));
    return this.byDepth.filter((node) => {
      if (!this.exists(node)) return false;
      const x = this.x(node);
      const y = this.y(node);
      if (x >= 0 && x < width && y >= 0 && y < height) {
        const cell = Math.floor(y / CELL) * columns + Math.floor(x / CELL);
        return !taken[cell] && (taken[cell] = 1);
      }
      const up = node.up ?? node;
      return crosses(x, this.x(up), width) && crosses(y, this.y(up), height);
    });
  }

  line(x1, y1, x2, y2) {
    this.context.beginPath();
    this.context.moveTo(x1, y1);
    this.context.lineTo(x2, y2);
    this.context.stroke();
  }

  drawEdge(node) {
    if (node.up) this.line(this.x(node.up), this.y(node.up), this.x(node), this.y(node));
  }

  drawNode(node, radius) {
    const { context } = this;
    const [x, y] = [this.x(node), this.y(node)];
    context.fillStyle = this.colourOf(node);
    const hasBegun = node.order < this.done || this.done === this.data.total;
    if (node.cuts.length && hasBegun) return this.drawDiamond(x, y, 1.4 * radius + 1);
    if (radius < 2) return context.fillRect(x - radius, y - radius, 2 * radius, 2 * radius);
    context.beginPath();
    context.arc(x, y, radius, 0, 2 * Math.PI);
    context.fill();
  }

  drawDiamond(x, y, reach) {
    const { context } = this;
    context.beginPath();
    for (const [dx, dy] of [[1, 0], [0, 1], [-1, 0], [0, -1]]) {
      context.lineTo(x + reach * dx, y + reach * dy);
    }
    context.closePath();
    context.fill();
    [context.strokeStyle, context.lineWidth] = [INK, 0.8];
    context.stroke();
  }

  drawSelection(radius) {
    const { context, selected } = this;
    if (!selected || !this.exists(selected)) return;
    [context.strokeStyle, context.lineWidth] = [INK, 1.8];
    for (const node of pathTo(selected)) this.drawEdge(node);
    context.beginPath();
    context.arc(this.x(selected), this.y(selected), Math.max(radius + 4, 7), 0, 2 * Math.PI);
    context.stroke();
  }

  // At the middle of each edge, the shallowest first, wherever a label covers nothing.
  drawBranches(nodes) {
    const { context } = this;
    const style = { fillStyle: SOFT, strokeStyle: "white", lineWidth: 3, textAlign: "center" };
    Object.assign(context, style);
    const taken = nodes.map((node) => [this.x(node), this.y(node), 4, 4]);
    taken.push(...this.plans.map((plan) => [...this.starAt(plan), 8, 8]));
    for (const node of nodes.slice(1, MOST_LABELS)) {
      if (!node.up) continue;
      const text = shortened(node.branch);
      const [x, y] = [(this.x(node) + this.x(node.up)) / 2, (this.y(node) + this.y(node.up)) / 2];
      const half = context.measureText(text).width / 2 + 3;
      const covers = ([x0, y0, w, h]) => Math.abs(x - x0) < half + w && Math.abs(y - y0) < 5 + h;
      const reach = Math.abs(this.x(node) - this.x(node.up));
      if (reach < half / 2 || taken.some(covers)) continue;
      taken.push([x, y, half, 8]);
      context.strokeText(text, x, y);
      context.fillText(text, x, y);
    }
  }

  // Beside their nodes, whose marks they would hide. The best so far is large and filled.
  drawPlans() {
    const { context, plans } = this;
    const colour = this.data.colours.plan;
    for (const plan of plans) {
      const isBest = plan === plans.at(-1);
      const [x, y] = this.starAt(plan);
      [context.strokeStyle, context.lineWidth] = [colour, 1.5];
      if (plan.node) this.line((x + 3 * this.x(plan.home)) / 4, (y + 3 * this.y(plan.home)) / 4, x, y);
      context.beginPath();
      for (let point = 0; point < 10; point++) {
        const [reach, turn] = [(isBest ? 10 : 6) * (point % 2 ? 0.45 : 1), (point * Math.PI) / 5];
        context.lineTo(x + reach * Math.sin(turn), y - reach * Math.cos(turn));
      }
      context.closePath();
      const look = isBest ? [colour, INK] : ["white", colour];
      [context.fillStyle, context.strokeStyle, context.lineWidth] = [...look, 1];
      context.fill();
      context.stroke();
    }
  }

  // A plan from outside the tree stands on the root's other side.
  starAt(plan) {
    return [this.x(plan.home) + (plan.node ? 14 : -16), this.y(plan.home) - 9];
  }

  drawAxis() {
    const { context, down, data } = this;
    const rough = Math.max(down.size / 9, this.vertical === "depth" ? 1 : 0);
    const power = 10 ** Math.floor(Math.log10(rough));
    const step = power * [1, 2, 5, 10].find((each) => each * power >= rough);
    const first = Math.ceil(down.low / step);
    context.textBaseline = "middle";
    for (let tick = 0; tick < 12 && (first + tick) * step <= down.high; tick++) {
      const value = (first + tick) * step;
      this.drawRule(value, GRID, []);
      Object.assign(context, { fillStyle: SOFT, textAlign: "right" });
      context.fillText(+value.toPrecision(7), MARGIN.left - 12, this.level(value));
    }
    if (this.vertical !== "bound") return;
    const best = this.plans.at(-1);
    if (best) this.drawRule(best.objective, data.colours.plan, [6, 4]);
    if (data.cap !== null) this.drawRule(data.cap, SOFT, [1, 3]);
  }

  drawRule(value, colour, dashes) {
    this.context.strokeStyle = colour;
    this.context.setLineDash(dashes);
    this.line(MARGIN.left - 8, this.level(value), this.canvas.clientWidth, this.level(value));
    this.context.setLineDash([]);
  }

  // These two are of the replay. At its end, whatever came after the last node counts too.
  get time() {
    const { nodes, total } = this.data;
    return this.done === total ? Infinity : (nodes[this.done - 1]?.time ?? 0);
  }

  get plans() {
    return this.data.plans.filter((plan) => plan.after < this.done || this.done === this.data.total);
  }
}

// An edge's label ends between the terms of its branch, never inside a number.
function shortened(branch) {
  if (branch.length <= LONGEST_LABEL) return branch;
  const start = branch.slice(0, LONGEST_LABEL + 1);
  const end = start.lastIndexOf(start.includes(",") ? "," : " ");
  return `${start.slice(0, end)} …`;
}

function crosses(from, to, size) {
  return Math.max(from, to) >= 0 && Math.min(from, to) < size;
}

function latest(series, time) {
  return series.findLast(([when]) => when <= time)?.[1] ?? null;
}
