"use strict";
// One node in full. Text enters the page only as text nodes, never as markup.

const byId = (id) => document.getElementById(id);

function element(tag, ...children) {
  const made = document.createElement(tag);
  for (const child of children) made.append(child);
  return made;
}

function pathTo(node) {
  const path = [];
  for (let step = node; step; step = step.up) path.push(step);
  return path.reverse();
}

// Each beam is "on", "off" or "free", after the node's own fixings.
function statesAt(data, path) {
  const states = data.angles.map(() => "free");
  for (const { move, fixed } of path) {
    for (const state of ["on", "off"]) for (const beam of move[state]) states[beam] = state;
    for (const [beam, on] of fixed) states[beam] = on ? "on" : "off";
  }
  return states;
}

// The groups that branches have made, each with how many of its free beams may be on.
function groupsAt(path, states) {
  let groups = [];
  for (const { counts } of path.map((step) => step.move)) {
    if (!counts.length) continue;
    groups = [...groups.filter(([beams]) => !beams.includes(counts[0][0][0])), ...counts];
  }
  return groups
    .map(([beams, most]) => ({
      beams: beams.filter((beam) => states[beam] === "free"),
      most: most - beams.filter((beam) => states[beam] === "on").length,
    }))
    .filter(({ beams }) => beams.length)
    .sort((a, b) => a.beams[0] - b.beams[0]);
}

// Ascending indices as numbers, such as "1–4 7 8".
function ranges(beams) {
  const runs = [];
  for (const beam of beams) {
    if (runs.at(-1)?.at(-1) === beam) runs.at(-1).push(beam + 1);
    else runs.push([beam + 1]);
  }
  return runs.map((run) => (run.length > 2 ? `${run[0]}–${run.at(-1)}` : run.join(" "))).join(" ");
}

function groupText({ beams, most }) {
  return `${most} of beam${beams.length > 1 ? "s" : ""} ${ranges(beams)}`;
}

function showNoNode(text) {
  byId("node-title").textContent = text;
  for (const id of ["ring", "ring-caption", "node-facts"]) byId(id).replaceChildren();
}

function showNode(data, node, select) {
  const path = pathTo(node);
  const states = statesAt(data, path);
  const groups = groupsAt(path, states);
  const beams = (state) => ranges(states.flatMap((each, beam) => (each === state ? beam : [])));
  const buttons = (nodes) => nodes.length && element("div", ...nodes.map((n) => stepButton(n, select)));
  const planText = (plan) =>
    `${plan === data.plans.at(-1) ? "The best plan" : "An earlier plan"}` +
    `${plan.node ? "" : ", from outside the tree"}: ${plan.text}`;
  const values = (node.y ?? []).flatMap((y, beam) => (y ? `y${beam + 1}=${y}` : []));
  const [iterations, lps, pivots] = node.work.map(grouped);
  const facts = {
    Branch: node.up && node.branch,
    Fate: node.reason ? `${node.fate} by ${node.reason}` : node.fate,
    Bound: node.bound,
    Cutoff: node.cutoff,
    Plans: lines(node.plans.map(planText).reverse()),
    Children: buttons(node.children),
    Path: buttons(path),
    "At most": lines(groups.map(groupText)),
    Cuts: lines(node.cuts) || "none found here",
    "Cuts above": folded(path.slice(0, -1).flatMap((step) => step.cuts)),
    "Other cuts": folded(data.givenCuts),
    Values: lines([...node.values].map(([name, value]) => `${name}: ${value}`)),
    "Beams on": beams("on"),
    "Beams off": beams("off"),
    "Fixed here": node.fixings,
    y: values.join(" "),
    Work: `iterations ${iterations}, LPs ${lps}, pivots ${pivots}`,
  };
  const rows = Object.entries(facts).filter(([, content]) => content);
  byId("node-title").textContent = `Node ${node.id}, at depth ${node.depth}`;
  byId("node-facts").replaceChildren(
    ...rows.flatMap(([name, content]) => [element("dt", name), element("dd", content)]),
  );
  drawRing(data, node, states, groups);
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
