// Draws the ring. Angles are in turns, clockwise from the top.

import { show } from "../bytes.js";
import { Badge } from "../elements.js";
import { html } from "../ui.js";
import { counted, size, sum } from "../words.js";
import { isLive } from "./model.js";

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
function scale(nodes, slices, segments) {
  const bytes = new Map(slices.map((slice) => [slice.start, slice.bytes ?? 0]));
  const cuts = [...new Set(["", ...bytes.keys(), ...nodes.map((node) => node.position?.key ?? "")])].sort();
  const mean = sum([...bytes.values()]) / cuts.length || 1;
  const widths = cuts.map((cut) => (bytes.get(cut) ?? 0) + 0.6 * mean);
  return ({ segment, key }) => {
    const index = cuts.findLastIndex((cut) => cut <= key);
    const before = sum(widths.slice(0, index)) + (cuts[index] === key ? 0 : widths[index] / 2);
    return (segment + before / sum(widths)) / segments;
  };
}

/**
 * Nobody may remember where a dead node stood. A segment in which no other node stands must have had one of them, so
 * they are drawn there, lest a live node seem to have its keys. Any more stay without a position.
 */
function withGuesses(nodes, segments) {
  const empty = segments.filter((segment) => !nodes.some((node) => node.position?.segment === segment));
  return nodes.map((node) =>
    node.position || isLive(node) || !empty.length ? node : { ...node, position: { segment: empty.shift(), key: "" }, isGuess: true });
}

/** `choice` is null, or a key with the addresses along its lookup. */
export function Ring({ cluster: { nodes: reported, slices, gaps, replicas }, choice }) {
  // While the number of copies changes, a node may stand beyond the last segment.
  const count = Math.max(replicas, ...reported.map((node) => (node.position?.segment ?? 0) + 1));
  const segments = Array.from({ length: count }, (_, segment) => segment);
  const nodes = withGuesses(reported, segments.slice(0, replicas));
  const pieces = [...slices, ...gaps.map((gap) => ({ ...gap, condition: { tone: "bad" } }))];
  const turnOf = scale(nodes, pieces, count);
  const placed = nodes
    .filter((node) => node.position)
    .map((node) => ({ ...node, from: turnOf(node.position) }))
    .sort((a, b) => a.from - b.from)
    .map((node, index, all) => ({ ...node, to: all[index + 1]?.from ?? all[0].from + 1 }));
  const unplaced = nodes.filter((node) => !node.position && !isLive(node));
  const labelled = placed.length <= LABELLED_NODES;
  const oneHost = new Set(placed.map((node) => node.address.replace(/:\d+$/, ""))).size === 1;
  const heaviest = Math.max(1, ...nodes.map((node) => node.load));
  const live = nodes.filter(isLive).length;
  const tally = live === nodes.length ? counted(live, "node") : `${live} of ${nodes.length} nodes up`;
  const detail = choice?.hops.length ? counted(choice.hops.length - 1, "hop") : counted(replicas, "segment");
  return html`
    <section id="ring-card" class="card">
      <h2>Ring <small>each segment is one copy of the key space</small></h2>
      <svg id="ring" viewBox="-330 -290 660 580" role="img" aria-label="The ring, with ${tally}">
        ${segments.map((segment) => drawSegment(segment, count, pieces, turnOf))}
        ${placed.map((node) => drawArc(node, heaviest))}
        ${labelled && placed.map((node) => drawLabel(node, oneHost))}
        ${choice && drawRoute(choice.hops, placed)}
        ${placed.map((node) => drawNode(node, labelled))}
        ${choice && drawPositions(segments.slice(0, replicas).map((segment) => turnOf({ segment, key: choice.key })))}
        <text class="centre ${choice ? "key" : ""}" y="-8">${choice ? shorten(show(choice.key), 20) : tally}</text>
        <text class="centre detail" y="20">${choice && live < nodes.length ? tally : detail}</text>
      </svg>
      <ul class="legend">
        <li><i class="sample arc" />arc, thicker with load</li>
        ${live < nodes.length && html`<li><i class="sample down" />down</li>`}
        ${choice && html`<li><i class="sample replica" />the open key's positions</li><li><i class="sample route" />its lookup</li>`}
        ${unplaced.length > 0 && html`<li id="unplaced" class="members">down, place unknown: ${unplaced.map((node) => html`<${Badge} node=${node} />`)}</li>`}
      </ul>
    </section>`;
}

function drawSegment(segment, count, slices, turnOf) {
  const [from, to] = [segment / count, (segment + 1) / count];
  const middle = (from + to) / 2;
  const lower = middle > 0.25 && middle < 0.75;
  const pieces = slices.map(({ start: first, end: last, condition }) => {
    const start = turnOf({ segment, key: first }) + (first ? 0.001 : 0.006);
    const end = last === null ? to - 0.006 : turnOf({ segment, key: last }) - 0.001;
    return html`<path class="slice ${condition?.tone ?? ""} ${condition?.kind ?? ""}" d=${arc(start, Math.max(start, end), INNER)} />`;
  });
  const transform = `${at(middle, INNER - 19)} rotate(${360 * middle + (lower ? 180 : 0)})`;
  return html`<g class="segment">${pieces}<text transform=${transform}>segment ${segment}</text></g>`;
}

const drawArc = (node, heaviest) => html`
  <path key=${node.id} class="arc ${node.state}" d=${arc(node.from, Math.max(node.from, node.to - 0.003), RADIUS)}
    stroke-width=${isLive(node) ? 6 + (30 * node.load) / heaviest : 5} style=${{ "--colour": node.colour }}>
    <title>${node.address}: ${node.state}</title>
  </path>`;

function drawNode({ id, address, state, position, isGuess, from, colour, number }, labelled) {
  const where = isGuess ? "at an unknown place" : `at segment ${position.segment}, key "${show(position.key)}"`;
  return html`
    <g key=${id} class="node ${state}" transform=${at(from, RADIUS)} style=${{ "--colour": colour }}>
      <title>${address} ${where}</title>
      <circle r=${labelled ? 16 : 5} />
      ${labelled && html`<text>${number}</text>`}
    </g>`;
}

const shorten = (text, most) => ([...text].length > most ? `${[...text].slice(0, most - 1).join("")}…` : text);

function drawLabel(node, oneHost) {
  const middle = (node.from + node.to) / 2;
  const [x] = point(middle, 1);
  const anchor = Math.abs(x) < 0.3 ? "middle" : x > 0 ? "start" : "end";
  const name = node.address.replace(oneHost ? /^.*(?=:\d+$)/ : /:7400$/, "");
  return html`
    <g key=${node.id} class="label ${node.state}" transform=${at(middle, RADIUS + 34 + 10 * (1 - Math.abs(x)))} text-anchor=${anchor}>
      <text y="-10">${shorten(name, LABEL_CHARACTERS)}</text>
      <text y="10" class="detail">${node.state === "up" ? size(node.bytes) : node.state}</text>
      ${node.isGuess && html`<text y="29" class="detail">place guessed</text>`}
    </g>`;
}

function drawRoute(hops, placed) {
  const turns = hops.flatMap((address) => placed.find((node) => node.address === address)?.from ?? []);
  return turns.slice(1).map((turn, index) => {
    const [from, to] = [point(turns[index], RADIUS - 18), point(turn, RADIUS - 30)];
    const bend = [0.36 * (from[0] + to[0]), 0.36 * (from[1] + to[1])];
    const heading = (Math.atan2(to[1] - bend[1], to[0] - bend[0]) * 180) / Math.PI;
    return html`
      <g class="hop">
        <path d=${`M ${from} Q ${bend} ${to}`} />
        <polygon points="9,0 -3,5.5 -3,-5.5" transform=${`translate(${to}) rotate(${heading})`} />
      </g>`;
  });
}

const drawPositions = (turns) => html`
  <polygon class="symmetry" points=${turns.map((turn) => point(turn, INNER)).join(" ")} />
  ${turns.map((turn) => html`
    <g class="position" transform="rotate(${360 * turn})">
      <line y1=${-INNER} y2=${-RADIUS - 20} />
      <polygon points="0,-9 9,0 0,9 -9,0" transform="translate(0 ${-INNER})" />
    </g>`)}`;
