// How two values differ, line by line.

import { show } from "../bytes.js";
import { html, useMemo } from "../ui.js";
import { counted } from "../words.js";
import { laidOut, toDraft } from "./values.js";

const CONTEXT_LINES = 3;
/** Past this many pairs of lines, all between the first and the last difference is shown as replaced. */
const MOST_PAIRS = 4e6;
const MOST_SHOWN_LINES = 2000;

/** Both in one notation, in which they differ if their bytes do. JSON is laid out, unless only its layout differs. */
function linesOf(values) {
  const drafts = values.map(toDraft);
  if (drafts.some((draft) => draft.escaped)) return values.map((bytes) => bytes.split("\n").map(show));
  const json = drafts.map((draft) => laidOut(draft.text));
  return (json.includes(null) || json[0] === json[1] ? drafts.map((draft) => draft.text) : json).map((text) => text.split("\n"));
}

/** How many elements two sequences share at their start, and then at their end. */
function sharedEnds(a, b) {
  const most = Math.min(a.length, b.length);
  let [head, tail] = [0, 0];
  while (head < most && a[head] === b[head]) head++;
  while (head + tail < most && a.at(-1 - tail) === b.at(-1 - tail)) tail++;
  return [head, tail];
}

const marked = (sign, lines) => lines.map((text) => ({ sign, text }));

/** Keeps a longest common subsequence. */
function align(a, b) {
  if (a.length * b.length > MOST_PAIRS) return [...marked("-", a), ...marked("+", b)];
  const width = b.length + 1;
  const kept = new Uint16Array((a.length + 1) * width); // The most that can be kept from a[i] and b[j] on.
  for (let i = a.length - 1; i >= 0; i--) {
    for (let j = b.length - 1, at = i * width + j; j >= 0; j--, at--) {
      kept[at] = a[i] === b[j] ? kept[at + width + 1] + 1 : Math.max(kept[at + width], kept[at + 1]);
    }
  }
  const lines = [];
  let [i, j] = [0, 0];
  while (i < a.length && j < b.length) {
    if (a[i] === b[j]) lines.push({ sign: " ", text: a[i++] }), j++;
    else if (kept[(i + 1) * width + j] >= kept[i * width + j + 1]) lines.push({ sign: "-", text: a[i++] });
    else lines.push({ sign: "+", text: b[j++] });
  }
  return [...lines, ...marked("-", a.slice(i)), ...marked("+", b.slice(j))];
}

/** Each line as `{ sign, text }`, where the sign is "-", "+" or a space. */
export function compare(before, after) {
  const [a, b] = linesOf([before, after]);
  const [head, tail] = sharedEnds(a, b);
  const middle = align(a.slice(head, a.length - tail), b.slice(head, b.length - tail));
  return [...marked(" ", a.slice(0, head)), ...middle, ...marked(" ", a.slice(a.length - tail))];
}

/** Where one line has replaced one other, the part that differs is marked. */
function drawLine(lines, index) {
  const { sign, text } = lines[index];
  if (sign === " ") return html`<div>${text}</div>`;
  const first = sign === "-" ? index : index - 1;
  const signs = [-1, 0, 1, 2].map((step) => lines[first + step]?.sign ?? " ").join("");
  let content = text;
  if (signs === " -+ ") {
    const [[head, tail], own] = [sharedEnds([...lines[first].text], [...lines[first + 1].text]), [...text]];
    const part = (from, to) => own.slice(from, to).join("");
    content = html`${part(0, head)}<mark>${part(head, own.length - tail)}</mark>${part(own.length - tail)}`;
  }
  return sign === "-" ? html`<del>${content}</del>` : html`<ins>${content}</ins>`;
}

function draw(lines) {
  const isNear = (index) => lines.slice(Math.max(0, index - CONTEXT_LINES), index + CONTEXT_LINES + 1).some((line) => line.sign !== " ");
  const gap = (words) => html`<div class="quiet">⋯ ${words}</div>`;
  const rows = [];
  for (let index = 0; index < lines.length; ) {
    if (rows.length >= MOST_SHOWN_LINES) return [...rows, gap(`${counted(lines.length - index, "more line")}, which may differ too`)];
    const start = index;
    while (index < lines.length && !isNear(index)) index++;
    rows.push(index > start ? gap(counted(index - start, "equal line")) : drawLine(lines, index++));
  }
  return rows;
}

export function Difference({ id, before, after }) {
  const rows = useMemo(() => (before === after ? null : draw(compare(before, after))), [before, after]);
  return rows
    ? html`<div key="rows" id=${id} class="text difference" role="group" aria-label="Difference" tabindex="0">${rows}</div>`
    : html`<p key="same" id=${id} class="quiet">The two values are the same.</p>`;
}
