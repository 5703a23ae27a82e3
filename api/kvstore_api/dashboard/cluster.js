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
export function health({ health, slices, settled, lost }) {
  const leaderless = slices.filter((slice) => !slice.leader).length;
  if (health === "unavailable") return ["bad", "Unavailable"];
  if (leaderless) return ["bad", `${counted(leaderless, "slice")} without a leader`];
  if (health === "under_replicated") return ["busy", "Under-replicated"];
  if (lost.length) return ["busy", `Healthy, ${counted(lost.length, "node")} lost`];
  return ["good", settled ? "Healthy" : "Healthy, settling"];
}

export function drawTables(cluster, chosenKey) {
  const busy = cluster.slices.filter((slice) => slice.busy).length;
  byId("figures").replaceChildren(...figures(cluster));
  byId("nodes").replaceChildren(...cluster.nodes.map((node) => nodeRow(node)), ...cluster.lost.map(lostRow));
  const zones = new Set(cluster.nodes.map((node) => node.zone).filter(Boolean)).size;
  byId("node-table").classList.toggle("zoned", zones > 0);
  byId("zones").textContent = zones ? `in ${counted(zones, "zone")}` : "";
  byId("slices").replaceChildren(...cluster.slices.map((slice) => sliceRow(slice, chosenKey)));
  byId("moves").textContent = busy ? `${counted(busy, "change")} in progress` : "no move in progress";
}

function figures({ nodes, slices, replicas, complete }) {
  const live = nodes.filter((node) => node.state !== "down");
  const mean = sum(live.map((node) => node.load)) / live.filter((node) => node.weight !== 0).length;
  const total = (name, format) => (complete ? "" : "≥ ") + format(sum(slices.map((slice) => slice[name] ?? 0)));
  const note = (text) => html("small", {}, text);
  const skew = mean ? `${(Math.max(...live.map((node) => node.load)) / mean).toFixed(2)}×` : "–";
  const liveCopies = (slice) => [slice.leader, ...slice.followers].filter((node) => live.includes(node)).length;
  const copies = complete ? Math.min(replicas, ...slices.map(liveCopies)) : 0;
  return [
    term("Nodes", whole(live.length), note(`of ${nodes.length} up`)),
    term("Keys", total("keys", whole)),
    term("Data", total("bytes", size), note("a copy")),
    term("Copies", whole(copies), note(`of ${replicas} wanted`)),
    term("Slices", whole(slices.length)),
    term("Heaviest node", skew, note("the mean")),
  ];
}

const cell = (kind, ...children) => html("td", { class: kind }, ...children);
const bound = (key, open) => (key ? html("code", { title: show(key) }, show(key)) : html("span", { class: "quiet" }, open));

function nodeRow(node) {
  const { state, disk } = node;
  const tone = { up: "good", down: "bad" }[state] ?? "busy";
  const notes = [(node.weight ?? 1) !== 1 && `weight ${node.weight}`, node.mirrors?.length && "mirror"];
  const note = html("span", { class: "quiet" }, notes.filter(Boolean).map((text) => ` ${text}`).join(","));
  const used = disk ? Math.min(1, disk.used_bytes / (disk.capacity_bytes || 1)) : 0;
  const room = !disk ? "–" : disk.full ? html("span", { class: "state bad" }, "full") : size(Math.max(0, disk.capacity_bytes - disk.used_bytes));
  const colour = used > 0.8 ? "var(--bad)" : node.colour;
  return html("tr", { title: `id ${node.id}` },
    cell("", badge(node), " ", node.address, note),
    cell("", html("span", { class: `state ${tone}` }, state)),
    cell("zone", node.zone ?? "–"),
    cell("minor", node.version ?? "–"),
    cell("number minor", state === "down" ? "–" : whole(node.keys)),
    cell("number minor", state === "down" ? "–" : size(node.bytes)),
    cell("load minor", html("div", { class: "bar", title: `${Math.round(100 * used)}% used`, "--colour": colour, "--share": used })),
    cell("number", room));
}

const lostRow = ({ id, address, replaced_at }) =>
  html("tr", { title: `id ${id}` },
    cell("", badge({ address }), " ", address),
    cell("", html("span", { class: "state bad" }, "lost")),
    html("td", { class: "quiet", colspan: 6 }, `replaced at ${new Date(replaced_at * 1000).toLocaleTimeString("en-GB")}`));

function sliceRow(slice, key) {
  const chosen = key !== undefined && slice.start <= key && (slice.end === null || key < slice.end);
  const activity = slice.leader ? slice.busy : "no leader";
  return html("tr", { class: chosen ? "chosen" : "" },
    cell("", bound(slice.start, "start"), html("span", { class: "quiet" }, " → "), bound(slice.end, "end")),
    cell("members",
      slice.leader && badge(slice.leader, "leader"),
      slice.followers.map((node) => badge(node)),
      slice.learners.map((node) => badge(node, "learner"))),
    cell("number minor", whole(slice.keys ?? 0)),
    cell("number minor", size(slice.bytes ?? 0)),
    cell("", activity && html("span", { class: `state ${slice.leader ? "busy" : "bad"}` }, activity),
      (slice.copies ?? []).map(copyProgress)));
}

function copyProgress({ bytes, bytes_left, seconds_left }) {
  const time = seconds_left < 120 ? `${seconds_left} s` : `${whole(Math.round(seconds_left / 60))} min`;
  return html("div", { class: "copy quiet", title: `${size(bytes_left)} of ${size(bytes)} to go` },
    html("progress", { max: bytes || 1, value: bytes - bytes_left, "aria-label": "Copied so far" }),
    ` ${Math.floor((100 * (bytes - bytes_left)) / (bytes || 1))}%`, seconds_left === null ? "" : `, ${time}`);
}
