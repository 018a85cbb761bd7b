"use strict";
// A node on the ring of beams: each beam's state and y, and inside them its groups' counts.

const RING = { badge: 49, arcs: 63, inner: 70, outer: 120, labels: 131 };
const GROUP_COLOURS = ["#d55e00", "#8e5bb5", "#22303c", "#a87400", "#b5487f"];
const DIGIT_DEGREES = 3.3; // the room that each digit of a beam's number needs
const BADGE_DEGREES = 20;

function shape(tag, attributes, ...children) {
  const made = document.createElementNS(byId("ring").namespaceURI, tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  made.append(...children);
  return made;
}

function onRing(degrees, radius) {
  const turn = (degrees * Math.PI) / 180;
  return { x: radius * Math.sin(turn), y: -radius * Math.cos(turn) };
}

const clockwise = (from, to) => (((to - from) % 360) + 360) % 360;
const apart = (one, other) => Math.min(clockwise(one, other), clockwise(other, one));

// The beams whose numbers fit: those that are on, then by y, then round numbers before others.
function numbered(angles, node, states) {
  const roundness = (beam) => [10, 5, 2, 1].findIndex((step) => (beam + 1) % step === 0);
  const weight = (beam) => (states[beam] === "on" ? 2 : node.y?.[beam] >= 0.1 ? node.y[beam] : 0);
  const chosen = new Set();
  const least = DIGIT_DEGREES * String(angles.length).length;
  const isCrowded = angles.length * least > 360;
  const order = [...angles.keys()].sort((a, b) => weight(b) - weight(a) || roundness(a) - roundness(b));
  for (const beam of order) {
    const room = least * (isCrowded && !weight(beam) ? 1.5 : 1);
    if ([...chosen].every((other) => apart(angles[beam], angles[other]) >= room)) chosen.add(beam);
  }
  return chosen;
}

// A group's runs of neighbors on the ring, each as its first angle and its sweep, longest first.
function runsOf(angles, beams) {
  const order = [...angles.keys()].sort((a, b) => clockwise(0, angles[a]) - clockwise(0, angles[b]));
  const start = order.findIndex((beam) => !beams.includes(beam));
  const runs = [];
  let run = null;
  for (const beam of [...order.slice(start), ...order.slice(0, start)]) {
    if (!beams.includes(beam)) run = null;
    else if (run) run.sweep = clockwise(run.first, angles[beam]);
    else runs.push((run = { first: angles[beam], sweep: 0 }));
  }
  return runs.sort((a, b) => b.sweep - a.sweep);
}

function drawGroups(angles, groups) {
  const margin = Math.min(4, 120 / angles.length);
  const badges = [];
  return groups.map((group, at) => {
    const colour = GROUP_COLOURS[at % GROUP_COLOURS.length];
    const runs = runsOf(angles, group.beams);
    const arcs = runs.map(({ first, sweep }) => {
      const [from, to] = [first - margin, first + sweep + margin].map((end) => onRing(end, RING.arcs));
      const long = Number(sweep + 2 * margin > 180);
      const d = `M${from.x} ${from.y} A${RING.arcs} ${RING.arcs} 0 ${long} 1 ${to.x} ${to.y}`;
      return shape("path", { class: "arc", d, stroke: colour });
    });
    const middle = runs[0].first + runs[0].sweep / 2;
    const isNear = badges.some((other) => apart(middle, other) < BADGE_DEGREES);
    if (!isNear) badges.push(middle);
    const { x, y } = onRing(middle, RING.badge - 17 * isNear);
    return shape(
      "g",
      { class: "count" },
      shape("title", {}, `At most ${groupText(group)}`),
      ...arcs,
      shape("circle", { cx: x, cy: y, r: 8, fill: colour }),
      shape("text", { x, y }, group.most),
    );
  });
}

function drawRing(data, node, states, groups) {
  const { angles } = data;
  const width = Math.min(9, 280 / angles.length);
  const labelled = numbered(angles, node, states);
  const spokes = angles.map((degrees, beam) => {
    const bar = (kind, y) => {
      const from = onRing(degrees, RING.inner);
      const to = onRing(degrees, RING.inner + y * (RING.outer - RING.inner));
      const ends = { x1: from.x, y1: from.y, x2: to.x, y2: to.y };
      return shape("line", { class: kind, ...ends, "stroke-width": width });
    };
    const y = node.y?.[beam];
    const angle = data.ringOrder === "number" ? "" : `, at ${+degrees.toFixed(1)}°`;
    const label = shape("text", { ...onRing(degrees, RING.labels), "font-size": 10 }, beam + 1);
    return shape(
      "g",
      { class: states[beam] },
      shape("title", {}, `Beam ${beam + 1}${angle}: ${states[beam]}${node.y ? `, y = ${y}` : ""}`),
      bar("track", 1),
      bar("value", y ?? 0),
      labelled.has(beam) ? label : "",
    );
  });
  const centre = shape("text", { "font-size": 10 }, node.y ? "y, 0 to 1" : "no y here");
  byId("ring").replaceChildren(...spokes, ...drawGroups(angles, groups), centre);
  byId("ring-caption").textContent =
    `Beams by ${data.ringOrder}. Green: fixed on. No spoke: fixed off.` +
    (groups.length ? " Inside: each group of free beams, with the most that may be on." : "");
}
