// The cluster view as the page uses it, and its figures and tables.

import { field, show } from "./bytes.js";
import { badge, byId, counted, html, size, term, whole } from "./elements.js";

const COLOURS = ["#5b9dff", "#35c4a5", "#b08cff", "#e9b44c", "#ee82b8", "#52c7e8", "#9ccc65", "#f0956a", "#8d9bf5", "#c9b48a"];

export const sum = (numbers) => numbers.reduce((total, number) => total + number, 0);
export const compare = (a, b) => (a > b) - (a < b);

/**
 * The answer of /v1/cluster with keys decoded, nodes numbered by address, and slices linked to nodes.
 * A node that is down reports no position, so it keeps the one from the view `before`, if any.
 */
export function readCluster(answer, before) {
  const positionOf = ({ id, position, state }) =>
    position
      ? { segment: position.segment, key: field(position, "key") }
      : state === "down" ? before?.nodes.find((node) => node.id === id)?.position : undefined;
  const nodes = answer.nodes
    .toSorted((a, b) => (a.address ?? "").localeCompare(b.address ?? "", "en", { numeric: true }))
    .map((node, index) => ({
      ...node,
      address: node.address || node.id,
      number: index + 1,
      colour: COLOURS[index % COLOURS.length],
      load: (node.bytes ?? 0) / (node.weight || 1),
      position: positionOf(node),
    }));
  const known = new Map(nodes.map((node) => [node.id, node]));
  const slices = answer.slices.map((slice) => ({
    ...slice,
    start: field(slice, "start"),
    end: field(slice, "end"),
    leader: known.get(slice.leader),
    followers: slice.voters.filter((id) => !known.has(id) || id !== slice.leader).map((id) => known.get(id)),
    learners: (slice.learners ?? []).map((id) => known.get(id)),
  }));
  // The view lacks any slice that nobody answered for, and then the totals are lower bounds.
  const complete = slices.at(-1)?.end === null && slices.every((slice, i) => slice.start === (i ? slices[i - 1].end : ""));
  const heaviest = Math.max(1, ...nodes.map((node) => node.load));
  return { ...answer, nodes, slices, complete, heaviest };
}

/** How the cluster is doing, as [tone, words]. */
export function health({ nodes, slices, complete, settled }) {
  const down = nodes.filter((node) => node.state === "down").length;
  const leaderless = slices.filter((slice) => !slice.leader).length;
  if (!complete) return ["bad", "Some keys are out of reach"];
  if (leaderless) return ["bad", `${counted(leaderless, "slice")} without a leader`];
  if (down) return ["bad", `${counted(down, "node")} down`];
  return settled ? ["good", "Settled"] : ["busy", "Settling"];
}

export function drawTables(cluster, chosenKey) {
  const busy = cluster.slices.filter((slice) => slice.busy).length;
  byId("figures").replaceChildren(...figures(cluster));
  byId("nodes").replaceChildren(...cluster.nodes.map((node) => nodeRow(node, cluster)));
  byId("slices").replaceChildren(...cluster.slices.map((slice) => sliceRow(slice, chosenKey)));
  byId("moves").textContent = busy ? `${counted(busy, "change")} in progress` : "no move in progress";
}

function figures({ nodes, slices, replicas, complete }) {
  const live = nodes.filter((node) => node.state !== "down");
  const mean = sum(live.map((node) => node.load)) / live.filter((node) => node.weight !== 0).length;
  const total = (name, format) => (complete ? "" : "≥ ") + format(sum(slices.map((slice) => slice[name] ?? 0)));
  const note = (text) => html("small", {}, text);
  const skew = mean ? `${(Math.max(...live.map((node) => node.load)) / mean).toFixed(2)}×` : "–";
  return [
    term("Nodes", whole(live.length), note(`of ${nodes.length} up`)),
    term("Keys", total("keys", whole)),
    term("Data", total("bytes", size), note(`× ${counted(Math.min(replicas, nodes.length), "replica")}`)),
    term("Slices", whole(slices.length)),
    term("Heaviest node", skew, note("the mean")),
  ];
}

const cell = (kind, ...children) => html("td", { class: kind }, ...children);
const bound = (key, open) => (key ? html("code", { title: show(key) }, show(key)) : html("span", { class: "quiet" }, open));

function nodeRow(node, { heaviest }) {
  const { position, state } = node;
  const tone = { up: "good", down: "bad" }[state] ?? "busy";
  const notes = [node.zone, (node.weight ?? 1) !== 1 && `weight ${node.weight}`, node.mirrors?.length && "mirror"];
  const note = html("span", { class: "quiet" }, notes.filter(Boolean).map((text) => ` ${text}`).join(","));
  return html("tr", { title: `id ${node.id}` },
    cell("", badge(node), " ", node.address, note),
    cell("", html("span", { class: `state ${tone}` }, state)),
    cell("", position ? [html("span", { class: "quiet" }, `${position.segment} · `), bound(position.key, "start")] : "–"),
    cell("number", state === "down" ? "–" : whole(node.keys)),
    cell("load", html("div", { "--colour": node.colour, "--share": state === "down" ? 0 : node.load / heaviest })),
    cell("number", state === "down" ? "–" : size(node.bytes)));
}

function sliceRow(slice, key) {
  const chosen = key !== undefined && slice.start <= key && (slice.end === null || key < slice.end);
  const activity = slice.leader ? slice.busy : "no leader";
  return html("tr", { class: chosen ? "chosen" : "" },
    cell("", bound(slice.start, "start"), html("span", { class: "quiet" }, " → "), bound(slice.end, "end")),
    cell("members",
      slice.leader && badge(slice.leader, "leader"),
      slice.followers.map((node) => badge(node)),
      slice.learners.map((node) => badge(node, "learner"))),
    cell("number", whole(slice.keys ?? 0)),
    cell("number", size(slice.bytes ?? 0)),
    cell("", activity && html("span", { class: `state ${slice.leader ? "busy" : "bad"}` }, activity)));
}
