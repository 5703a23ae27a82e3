// The table of slices, and the copies of them that are under way.

import { show } from "../bytes.js";
import { Badge, Scroll } from "../elements.js";
import { html } from "../ui.js";
import { counted, duration, size, whole } from "../words.js";
import { holds } from "./model.js";

const UNANSWERED = { kind: "unanswered", tone: "bad", words: "no answer" };
const SUMMARIES = {
  unanswered: (count) => `${counted(count, "range")} on no node that answers`,
  stranded: (count) => `${whole(count)} without a majority`,
  leaderless: (count) => `${whole(count)} without a leader`,
  waiting: (count) => `${whole(count)} waiting for a node that is down`,
  change: (count) => `${counted(count, "change")} in progress`,
};

const bound = (key, open) => (key ? html`<code title=${show(key)}>${show(key)}</code>` : html`<span class="quiet">${open}</span>`);
const Range = ({ start, end }) => html`<span class="range">${bound(start, "start")}<span class="quiet"> → </span>${bound(end, "end")}</span>`;

export function Slices({ slices, gaps, chosen }) {
  const rows = [...slices, ...gaps.map((gap) => ({ ...gap, voters: [], learners: [], condition: UNANSWERED }))]
    .sort((a, b) => (a.start < b.start ? -1 : 1));
  const summary = Object.entries(SUMMARIES).flatMap(([kind, words]) => {
    const count = rows.filter((row) => row.condition?.kind === kind).length;
    return count ? words(count) : [];
  });
  return html`
    <section id="slices-card" class="card wide">
      <h2>${gaps.length ? "Slices" : counted(slices.length, "slice")} <small id="moves">${summary.join(", ") || "no change in progress"}</small></h2>
      <${Scroll} label="Slices">
        <table>
          <thead><tr>
            <th class="fill">Range</th><th>State</th><th>Leader, others</th>
            <th class="number minor">Keys</th><th class="number minor">Size</th><th class="number minor">Past</th>
          </tr></thead>
          <tbody id="slices">${rows.map((row) => sliceRow(row, chosen))}</tbody>
        </table>
      <//>
    </section>`;
}

function sliceRow({ start, end, condition, leader, voters, learners, keys, bytes, past_seconds }, key) {
  const isChosen = key !== undefined && holds({ start, end }, key);
  const figure = (number, format) => html`<td class="number minor">${number == null ? "–" : format(number)}</td>`;
  return html`
    <tr key=${start} class=${isChosen ? "chosen" : ""}>
      <td class="fill"><${Range} start=${start} end=${end} /></td>
      <td><span class="state ${condition?.tone ?? "good"}">${condition?.words ?? "steady"}</span></td>
      <td class="members">
        ${leader && html`<${Badge} node=${leader} role="leader" />`}
        ${voters.filter((node) => !node || node !== leader).map((node) => html`<${Badge} node=${node} />`)}
        ${learners.map((node) => html`<${Badge} node=${node} role="learner" />`)}
      </td>
      ${figure(keys, whole)}${figure(bytes, size)}${figure(condition?.tone === "bad" ? null : past_seconds, duration)}
    </tr>`;
}

export function Copies({ slices }) {
  const rows = slices.flatMap((slice) => slice.copies.map((copy) => copyRow(slice, copy)));
  return html`
    <section id="copies" class="card">
      <h2>Copies under way</h2>
      ${rows.length ? html`<${Scroll} label="Copies"><ul>${rows}</ul><//>` : html`<p class="quiet">No slice is being copied.</p>`}
    </section>`;
}

function copyRow({ start, end }, { node, bytes, bytes_left, seconds_left }) {
  const done = Math.max(0, bytes - bytes_left);
  return html`
    <li key="${node?.id} ${start}" class="copy">
      <${Range} start=${start} end=${end} />
      <span>to <${Badge} node=${node} /> ${node?.address}</span>
      <progress max=${bytes || 1} value=${done} aria-label="Copied so far" />
      <span class="quiet">${Math.floor((100 * done) / (bytes || 1))}% of ${size(bytes)}, ${seconds_left === null ? "no pace yet" : `${duration(seconds_left)} to go`}</span>
    </li>`;
}
