"use strict";
// One node in full. Text enters the page only as text nodes, never as markup.

const byId = (id) => document.getElementById(id);

function element(tag, ...children) {
  const made = document.createElement(tag);
  for (const child of children) made.append(child);
  return made;
}

function shape(tag, attributes, ...children) {
  const made = document.createElementNS(byId("ring").namespaceURI, tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  made.append(...children);
  return made;
}

function pathTo(node) {
  const path = [];
  for (let step = node; step; step = step.up) path.push(step);
  return path.reverse();
}

function showNode(data, node, select) {
  const path = pathTo(node);
  const states = data.angles.map(() => "free");
  for (const [beam, on] of path.flatMap((step) => step.fixed)) states[beam] = on ? "on" : "off";
  const beams = (state) => states.flatMap((each, beam) => (each === state ? beam + 1 : []));
  const values = (node.y ?? []).flatMap((y, beam) => (y ? `y${beam + 1}=${y}` : []));
  const [iterations, lps, pivots] = node.work.map(grouped);
  const facts = {
    Fate: node.reason ? `${node.fate} by ${node.reason}` : node.fate,
    Bound: node.bound,
    Path: element("div", ...path.map((step) => stepButton(step, select))),
    Plans: lines(node.plans),
    Cuts: lines(node.cuts) || "none found here",
    "Cuts above": folded(path.slice(0, -1).flatMap((step) => step.cuts)),
    "Other cuts": folded(data.givenCuts),
    Values: lines([...node.values].map(([name, value]) => `${name}: ${value}`)),
    "Beams on": beams("on").join(" "),
    "Beams off": beams("off").join(" "),
    "Fixed here": node.fixings,
    y: values.join(" "),
    Work: `iterations ${iterations}, LPs ${lps}, pivots ${pivots}`,
  };
  const rows = Object.entries(facts).filter(([, content]) => content);
  byId("node-title").textContent = `Node ${node.id}, at depth ${node.depth}`;
  byId("node-facts").replaceChildren(
    ...rows.flatMap(([name, content]) => [element("dt", name), element("dd", content)]),
  );
  drawRing(data, node, states);
}

function grouped(count) {
  return count.toLocaleString("en");
}

function stepButton(step, select) {
  const button = element("button", step.branch);
  button.title = `Node ${step.id}`;
  button.onclick = () => select(step);
  return button;
}

function lines(texts) {
  const list = element("div");
  for (const text of texts) list.append(element("p", text));
  return texts.length ? list : null;
}

function folded(cuts) {
  return cuts.length ? element("details", element("summary", grouped(cuts.length)), lines(cuts)) : null;
}

function drawRing(data, node, states) {
  const [inner, outer, labels] = [58, 108, 120];
  const room = (2 * Math.PI) / data.angles.length;
  const spokes = data.angles.map((degrees, beam) => {
    const [dx, dy] = [Math.sin((degrees * Math.PI) / 180), -Math.cos((degrees * Math.PI) / 180)];
    const bar = (kind, y) => {
      const end = inner + y * (outer - inner);
      const ends = { x1: inner * dx, y1: inner * dy, x2: end * dx, y2: end * dy };
      return shape("line", { class: kind, ...ends, "stroke-width": Math.min(9, 40 * room) });
    };
    const place = { x: labels * dx, y: labels * dy, "font-size": Math.min(10, 80 * room) };
    const y = node.y?.[beam];
    return shape(
      "g",
      { class: states[beam] },
      shape("title", {}, `Beam ${beam + 1}: ${states[beam]}${node.y ? `, y = ${y}` : ""}`),
      bar("track", 1),
      bar("value", y ?? 0),
      shape("text", place, beam + 1),
    );
  });
  const centre = shape("text", { "font-size": 11 }, node.y ? "y, from 0 to 1" : "no y here");
  byId("ring").replaceChildren(...spokes, centre);
  byId("ring-caption").textContent =
    `Beams by ${data.ringOrder}. Green: fixed on. Struck out: fixed off.`;
}
