// The requests of the last minutes.

import { html } from "../ui.js";
import { rounded, whole } from "../words.js";

const STEPS = 60;

const Key = ({ kind, children }) => html`<span class="key ${kind}">${children}</span> `;

export function Requests({ requests, step_seconds }) {
  const { per_second = 0, failed_per_second = 0, failed_operations_per_second: operations = 0 } = requests.at(-1) ?? {};
  const lines = { main: requests.map((step) => step.per_second), failed: requests.map((step) => step.failed_per_second || null) };
  return html`
    <section class="card chart-card">
      <h2>Requests a second <small id="requests-now">
        <${Key} kind="main">${rounded(per_second)}<//>
        <${Key} kind="failed">${rounded(failed_per_second)} failed<//>
      </small></h2>
      <${Chart} id="requests" stepSeconds=${step_seconds} unit="" lines=${lines}
        remark=${operations > 0 && `${rounded(operations)} failed operations a second in batches`} />
    </section>`;
}

export function Latency({ requests, step_seconds }) {
  const { p50_ms, p99_ms } = requests.at(-1) ?? {};
  const lines = { main: requests.map((step) => step.p50_ms), tail: requests.map((step) => step.p99_ms) };
  return html`
    <section class="card chart-card">
      <h2>Latency <small id="latency-now">${p50_ms == null
        ? "no requests"
        : html`<${Key} kind="main">p50 ${rounded(p50_ms)}<//><${Key} kind="tail">p99 ${rounded(p99_ms)} ms<//>`}</small></h2>
      <${Chart} id="latency" stepSeconds=${step_seconds} unit=" ms" lines=${lines} />
    </section>`;
}

/** The latest step is at the right edge. A null leaves a gap. */
function Chart({ id, stepSeconds, unit, lines, remark }) {
  const minutes = (STEPS * stepSeconds) / 60;
  const highest = Math.max(1, ...Object.values(lines).flat());
  const magnitude = 10 ** Math.floor(Math.log10(highest));
  const top = [1, 2, 3, 5, 10].find((factor) => factor * magnitude >= highest) * magnitude;
  const path = (values) =>
    values.map((value, index) => {
      const point = `${STEPS - values.length + index} ${100 - (100 * value) / top}`;
      return value === null ? "" : values[index - 1] == null ? `M${point}h0` : `L${point}`;
    }).join("");
  return html`
    <div id=${id} class="chart">
      <span>${whole(top)}${unit}</span>
      <span class="remark">${remark}</span>
      <svg viewBox="0 0 ${STEPS - 1} 100" preserveAspectRatio="none" role="img" aria-label="${id} over ${minutes} minutes">
        <path class="grid" d=${[0, 50, 100].map((y) => `M0 ${y}H${STEPS - 1}`).join("")} />
        ${Object.entries(lines).map(([kind, values]) => html`<path class=${kind} d=${path(values)} />`)}
      </svg>
      <span>${minutes} min ago</span>
      <span class="now">now</span>
    </div>`;
}
