// Draws the ring. Angles are in turns, clockwise from the top.

import { show } from "./bytes.js";
import { compare, sum } from "./cluster.js";
import { byId, counted, size, svg } from "./elements.js";

const RADIUS = 218;
const INNER = 174;
const LABELLED_NODES = 20;
const LABEL_CHARACTERS = 13;

const point = (turn, radius) => [radius * Math.sin(2 * Math.PI * turn), -radius * Math.cos(2 * Math.PI * turn)];
const at = (turn, radius) => `translate(${point(turn, radius)})`;

function arc(from, to, radius) {
  const through = (turn) => `A ${radius} ${radius} 0 0 1 ${point(turn, radius)}`;
  return `M ${point(from, radius)} ${through((from + to) / 2)} ${through(to)}`;
}

/**
 * Keys are not hashed, so they have no natural angle. The stretch between two boundaries gets its width partly
 * by its bytes and partly as an equal share, which keeps empty stretches visible. A key inside a stretch is
 * drawn at its middle.
 */
function scale({ nodes, slices, replicas }) {
  const bytes = new Map(slices.map((slice) => [slice.start, slice.bytes ?? 0]));
  const cuts = [...new Set(["", ...bytes.keys(), ...nodes.map((node) => node.position?.key ?? "")])].sort();
  const mean = sum([...bytes.values()]) / cuts.length || 1;
  const widths = cuts.map((cut) => (bytes.get(cut) ?? 0) + 0.6 * mean);
  return ({ segment, key }) => {
    const index = cuts.findLastIndex((cut) => cut <= key);
    const before = sum(widths.slice(0, index)) + (cuts[index] === key ? 0 : widths[index] / 2);
    return (segment + before / sum(widths)) / replicas;
  };
}

/** `choice` is null, or a key with the addresses along its lookup. */
export function drawRing(cluster, choice) {
  const turnOf = scale(cluster);
  const placed = cluster.nodes
    .filter((node) => node.position)
    .map((node) => ({ ...node, from: turnOf(node.position) }))
    .sort((a, b) => compare(a.from, b.from))
    .map((node, index, all) => ({ ...node, to: all[index + 1]?.from ?? all[0].from + 1 }));
  const segments = Array.from({ length: cluster.replicas }, (_, segment) => segment);
  const labelled = placed.length <= LABELLED_NODES;
  const oneHost = new Set(placed.map((node) => node.address.replace(/:\d+$/, ""))).size === 1;
  byId("ring").replaceChildren(
    ...segments.map((segment) => drawSegment(segment, cluster, turnOf)),
    ...placed.map((node) => drawArc(node, cluster.heaviest)),
    ...(labelled ? placed.map((node) => drawLabel(node, oneHost)) : []),
    ...(choice ? drawRoute(choice.hops, placed) : []),
    ...placed.map((node) => drawNode(node, labelled)),
    ...(choice ? drawPositions(segments.map((segment) => turnOf({ segment, key: choice.key }))) : []),
    ...drawCentre(cluster, choice),
  );
}

function drawSegment(segment, { replicas, slices }, turnOf) {
  const [from, to] = [segment / replicas, (segment + 1) / replicas];
  const middle = (from + to) / 2;
  const lower = middle > 0.25 && middle < 0.75;
  const pieces = slices.map((slice) => {
    const start = turnOf({ segment, key: slice.start }) + (slice.start ? 0.001 : 0.006);
    const end = slice.end === null ? to - 0.006 : turnOf({ segment, key: slice.end }) - 0.001;
    const kind = slice.leader ? (slice.busy ? "busy" : "") : "bad";
    return svg("path", { class: `slice ${kind}`, d: arc(start, Math.max(start, end), INNER) });
  });
  const transform = `${at(middle, INNER - 19)} rotate(${360 * middle + (lower ? 180 : 0)})`;
  return svg("g", { class: "segment" }, pieces, svg("text", { transform }, `segment ${segment}`));
}

function drawArc(node, heaviest) {
  const attributes = {
    class: `arc ${node.state}`,
    d: arc(node.from, Math.max(node.from, node.to - 0.003), RADIUS),
    "stroke-width": node.state === "down" ? 5 : 6 + (30 * node.load) / heaviest,
    "--colour": node.colour,
  };
  return svg("path", attributes, svg("title", {}, `${node.address}: ${node.state}`));
}

function drawNode(node, labelled) {
  const where = `${node.address} at segment ${node.position.segment}, key "${show(node.position.key)}"`;
  return svg("g", { class: `node ${node.state}`, transform: at(node.from, RADIUS), "--colour": node.colour },
    svg("title", {}, where),
    svg("circle", { r: labelled ? 16 : 5 }),
    labelled && svg("text", {}, String(node.number)));
}

const shorten = (text, most) => ([...text].length > most ? `${[...text].slice(0, most - 1).join("")}…` : text);

function drawLabel(node, oneHost) {
  const middle = (node.from + node.to) / 2;
  const [x] = point(middle, 1);
  const anchor = Math.abs(x) < 0.3 ? "middle" : x > 0 ? "start" : "end";
  const name = node.address.replace(oneHost ? /^.*(?=:\d+$)/ : /:7400$/, "");
  return svg("g", { class: `label ${node.state}`, transform: at(middle, RADIUS + 34 + 10 * (1 - Math.abs(x))), "text-anchor": anchor },
    svg("text", { y: -9 }, shorten(name, LABEL_CHARACTERS)),
    svg("text", { y: 9, class: "detail" }, node.state === "up" ? size(node.bytes) : node.state));
}

function drawRoute(hops, placed) {
  const turns = hops.flatMap((address) => placed.find((node) => node.address === address)?.from ?? []);
  return turns.slice(1).map((turn, index) => {
    const [from, to] = [point(turns[index], RADIUS - 18), point(turn, RADIUS - 30)];
    const bend = [0.36 * (from[0] + to[0]), 0.36 * (from[1] + to[1])];
    const heading = (Math.atan2(to[1] - bend[1], to[0] - bend[0]) * 180) / Math.PI;
    return svg("g", { class: "hop" },
      svg("path", { d: `M ${from} Q ${bend} ${to}` }),
      svg("polygon", { points: "9,0 -3,5.5 -3,-5.5", transform: `translate(${to}) rotate(${heading})` }));
  });
}

function drawPositions(turns) {
  const outline = svg("polygon", { class: "symmetry", points: turns.map((turn) => point(turn, INNER)).join(" ") });
  const marks = turns.map((turn) =>
    svg("g", { class: "position", transform: `rotate(${360 * turn})` },
      svg("line", { y1: -INNER, y2: -RADIUS - 20 }),
      svg("polygon", { points: "0,-9 9,0 0,9 -9,0", transform: `translate(0 ${-INNER})` })));
  return [outline, ...marks];
}

function drawCentre({ nodes, replicas }, choice) {
  const title = choice ? shorten(show(choice.key), 20) : counted(nodes.length, "node");
  const detail = choice?.hops.length ? counted(choice.hops.length - 1, "hop") : counted(replicas, "segment");
  return [
    svg("text", { class: choice ? "centre key" : "centre", y: -8 }, title),
    svg("text", { class: "centre detail", y: 16 }, detail),
  ];
}
