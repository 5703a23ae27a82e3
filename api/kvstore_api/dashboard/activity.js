// What the cluster has been doing: charts of its requests, its hot ranges, and its events.

import { field, show } from "./bytes.js";
import { badge, byId, html, svg, whole } from "./elements.js";
import { folderOf, linkTo } from "./links.js";

const STEPS = 60;
const TONES = { election: "busy", loss: "bad", repair: "bad", recovery: "bad", clock: "busy" };

const rounded = (number) => (number >= 100 ? whole(Math.round(number)) : String(Number(number.toPrecision(2))));

export function drawActivity({ requests, step_seconds, hot, events }, nodes) {
  const last = requests.at(-1) ?? {};
  const series = (name) => requests.map((step) => step[name]);
  const key = (kind, text) => html("span", { class: `key ${kind}` }, text);
  const minutes = (STEPS * step_seconds) / 60;
  chart("requests", minutes, "", { main: series("per_second"), failed: series("failed_per_second").map((rate) => rate || null) });
  chart("latency", minutes, " ms", { main: series("p50_ms"), tail: series("p99_ms") });
  byId("requests-now").replaceChildren(
    key("main", rounded(last.per_second ?? 0)), key("failed", `${rounded(last.failed_per_second ?? 0)} failed`));
  byId("latency-now").replaceChildren(
    ...(last.p50_ms == null ? ["no requests"] : [key("main", `p50 ${rounded(last.p50_ms)}`), key("tail", `p99 ${rounded(last.p99_ms)} ms`)]));
  fillList("hot", hot.map((range) => hotRow(range, hot[0].per_second)), "No key has been used in the last seconds.");
  fillList("events", events.map((event) => eventRow(event, nodes)), "Nothing since the nodes started.");
}

function fillList(id, rows, otherwise) {
  byId(id).replaceChildren(...(rows.length ? rows : [html("li", { class: "quiet" }, otherwise)]));
}

/** The latest step is at the right edge. A null leaves a gap. */
function chart(id, minutes, unit, lines) {
  const highest = Math.max(1, ...Object.values(lines).flat());
  const magnitude = 10 ** Math.floor(Math.log10(highest));
  const top = [1, 2, 3, 5, 10].find((factor) => factor * magnitude >= highest) * magnitude;
  const path = (values) =>
    values.map((value, index) => {
      const point = `${STEPS - values.length + index} ${100 - (100 * value) / top}`;
      return value === null ? "" : values[index - 1] == null ? `M${point}h0` : `L${point}`;
    }).join("");
  byId(id).replaceChildren(
    html("span", { class: "top" }, whole(top) + unit),
    svg("svg", { viewBox: `0 0 ${STEPS - 1} 100`, preserveAspectRatio: "none", role: "img", "aria-label": `${id} over ${minutes} minutes` },
      svg("path", { class: "grid", d: [0, 50, 100].map((y) => `M0 ${y}H${STEPS - 1}`).join("") }),
      Object.entries(lines).map(([kind, values]) => svg("path", { class: kind, d: path(values) }))),
    html("span", {}, `${minutes} min ago`),
    html("span", { class: "now" }, "now"));
}

function hotRow(range, most) {
  const [prefix, key] = [field(range, "prefix"), field(range, "key")];
  const name = key !== null ? show(key) : prefix ? `${show(prefix)}*` : "keys without a /";
  return html("li", {},
    html("a", { href: linkTo(prefix ?? folderOf(key), key) }, name),
    html("span", { class: "number" }, rounded(range.per_second)),
    html("div", { class: "bar", "--colour": "var(--accent)", "--share": range.per_second / (most || 1) }));
}

function eventRow(event, nodes) {
  const start = field(event, "start");
  const when = new Date(event.at * 1000);
  const isToday = when.toDateString() === new Date().toDateString();
  return html("li", { class: TONES[event.kind] ?? "" },
    html("time", { title: when.toLocaleString() }, isToday ? when.toLocaleTimeString("en-GB") : when.toLocaleDateString()),
    badge(nodes.find((node) => node.id === event.node)),
    html("span", {}, event.text, start !== null && html("small", {}, start ? `slice at ${show(start)}` : "first slice")));
}
