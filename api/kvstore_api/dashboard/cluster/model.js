// The cluster view as the page uses it: keys decoded, nodes numbered, and slices linked to nodes and judged.

import { request } from "../api.js";
import { field } from "../bytes.js";
import { POLL_MS, useQuery } from "../queries.js";
import { counted } from "../words.js";

const COLOURS = ["#5b9dff", "#35c4a5", "#b08cff", "#e9b44c", "#ee82b8", "#52c7e8", "#9ccc65", "#f0956a", "#8d9bf5", "#c9b48a"];

export const isLive = (node) => Boolean(node) && node.state !== "down";
export const holds = ({ start, end }, key) => start <= key && (end === null || key < end);

export const useCluster = (isAllowed) =>
  useQuery(isAllowed ? "cluster" : null, async (signal, before) => {
    const address = before?.address ?? (await request("status", { signal })).address;
    return { address, ...readCluster(await request("cluster?activity=true", { signal }), before) };
  }, { everyMs: POLL_MS });

/** Nodes are numbered by address as the tab first sees them, and keep their numbers for as long as it is open. */
function numbering({ cluster_id, nodes, lost }) {
  const name = `kvstore-nodes-${cluster_id}`;
  const byAddress = [...nodes, ...lost].sort((a, b) => (a.address ?? "").localeCompare(b.address ?? "", "en", { numeric: true }));
  const ids = [...new Set([...JSON.parse(sessionStorage.getItem(name) ?? "[]"), ...byAddress.map((node) => node.id)])];
  sessionStorage.setItem(name, JSON.stringify(ids));
  return ({ id }) => ({ number: ids.indexOf(id) + 1, colour: COLOURS[ids.indexOf(id) % COLOURS.length] });
}

/** A node that is down reports no position. Other nodes may remember it, or else the view `before`. */
function positionOf({ id, position, state }, { last_positions }, before) {
  const given = position ?? (state === "down" && last_positions.find((last) => last.node === id)?.position);
  if (given) return { segment: given.segment, key: field(given, "key") };
  return state === "down" ? before?.nodes.find((node) => node.id === id)?.position : undefined;
}

/** What keeps a slice from rest, as `{ kind, tone, words }`, or null. Only one of the kind "change" gets on by itself. */
function conditionOf({ leader, busy }, voters) {
  const down = voters.filter((node) => !isLive(node)).length;
  if (2 * down >= voters.length) return { kind: "stranded", tone: "bad", words: "no majority" };
  if (!leader) return { kind: "leaderless", tone: "bad", words: "no leader" };
  if (busy === "waiting") return { kind: "waiting", tone: "busy", words: `waits for ${counted(down, "node")}` };
  return busy ? { kind: "change", tone: "busy", words: busy } : null;
}

function readCluster(answer, before) {
  const numbered = numbering(answer);
  const nodes = answer.nodes
    .map((node) => ({
      ...node,
      ...numbered(node),
      address: node.address || node.id,
      load: (node.bytes ?? 0) / (node.weight || 1),
      position: positionOf(node, answer.activity, before),
    }))
    .sort((a, b) => a.number - b.number);
  const lost = answer.lost.map((node) => ({ ...node, ...numbered(node), state: "down" }));
  const known = new Map([...lost, ...nodes].map((node) => [node.id, node]));
  const slices = answer.slices.map((slice) => {
    const voters = slice.voters.map((id) => known.get(id));
    return {
      ...slice,
      start: field(slice, "start"),
      end: field(slice, "end"),
      voters,
      leader: known.get(slice.leader),
      learners: (slice.learners ?? []).map((id) => known.get(id)),
      copies: (slice.copies ?? []).map((copy) => ({ ...copy, node: known.get(copy.node) })),
      condition: conditionOf(slice, voters),
    };
  });
  // The view lacks any slice that nobody answered for, and then the totals are lower bounds.
  const gaps = [{ end: "" }, ...slices].flatMap(({ end }, index) => {
    const next = slices[index]?.start ?? null;
    return end === next ? [] : { start: end, end: next };
  });
  return { ...answer, nodes, lost, known, slices, gaps };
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
