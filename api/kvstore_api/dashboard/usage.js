// The keys and bytes under each prefix of one level, and how full each quota is.

import { query, request } from "./api.js";
import { field, show } from "./bytes.js";
import { Bar, BytesForm, Trouble } from "./elements.js";
import { folderOf, go, linkTo, parentOf } from "./links.js";
import { POLL_MS, useQuery } from "./queries.js";
import { html, useState } from "./ui.js";
import { counted, size, sum, whole } from "./words.js";

const EVERY_MS = 5 * POLL_MS;
const PREFIXES = 100;
const NEARLY_FULL = 0.8;

/** One after another, to leave the page its other connections. */
async function measure(wanted, signal) {
  const rows = [];
  for (const row of wanted) rows.push({ ...row, ...(await request(`count?${query({ prefix: row.prefix })}`, { signal })) });
  return rows;
}

async function readLevel(prefix, most, signal) {
  const rows = new Map();
  let [cursor, pages] = [null, 0];
  do {
    const page = await request(`usage?${query({ prefix, cursor, limit: PREFIXES })}`, { signal });
    for (const { count, bytes, direct, ...named } of page.prefixes) {
      // Each page has an entry for its own keys that lie under no deeper prefix.
      const name = field(named, "prefix");
      const before = rows.get(name) ?? { count: 0, bytes: 0 };
      rows.set(name, { prefix: name, direct, count: before.count + count, bytes: before.bytes + bytes });
    }
    cursor = page.cursor;
  } while (cursor && ++pages < most);
  return { rows: [...rows.values()], isCut: Boolean(cursor) };
}

export function Usage({ prefix, rights }) {
  const settings = useQuery(rights.seesCluster ? "settings" : null, (signal) => request("settings", { signal }), { everyMs: EVERY_MS });
  const quotas = (settings.data?.quotas ?? []).map((quota) => ({ prefix: field(quota, "prefix"), quota: quota.bytes }));
  return html`
    <div id="usage">
      <section class="card" data-home tabindex="-1" aria-labelledby="usage-title">
        <h2 id="usage-title">Usage <small>keys and values, of one copy, without their past</small></h2>
        <${BytesForm} id="usage-prefix" label="Prefix" bytes=${prefix} onSubmit=${(prefix) => go({ view: "usage", prefix })}>
          <button type="button" onClick=${() => go({ view: "usage", prefix: parentOf(prefix) })}>Up</button>
          <button>Measure</button>
        <//>
        <${Level} key=${prefix} prefix=${prefix} parts=${rights.partsOf(prefix)} quotas=${quotas} />
      </section>
      <section id="quotas" class="card">
        <h2>Quotas</h2>
        ${rights.seesCluster
          ? html`<${Quotas} settings=${settings} quotas=${quotas} />`
          : html`<p class="quiet">A token with prefixes cannot read the quotas.</p>`}
      </section>
    </div>`;
}

function Level({ prefix, parts, quotas }) {
  const [pages, setPages] = useState(1);
  const level = useQuery("level", async (signal) =>
    parts ? { rows: await measure(parts.map((prefix) => ({ prefix })), signal) } : readLevel(prefix, pages, signal),
  { everyMs: EVERY_MS, stamp: pages });
  const rows = level.data?.rows.toSorted((a, b) => b.bytes - a.bytes);
  const total = (name) => sum(rows.map((row) => row[name]));
  const row = ({ prefix: name, direct, count, bytes }) => {
    const quota = !direct && quotas.find((each) => each.prefix === name)?.quota;
    return html`
      <tr key=${name}>
        <td class="name">${direct
          ? html`<a href=${linkTo({ view: "keys", prefix })}>keys at this level</a>`
          : html`<a href=${linkTo({ view: "usage", prefix: name })}><code>${show(name.slice(folderOf(prefix).length))}</code></a>`}</td>
        <td class="number">${whole(count)}</td>
        <td class="number">${size(bytes)}</td>
        <td class="load minor"><${Bar} share=${bytes / total("bytes")} /></td>
        <td class="number">${Number.isFinite(quota) ? html`<${Fullness} bytes=${bytes} quota=${quota} />` : "–"}</td>
      </tr>`;
  };
  return html`
    <${Trouble} id="usage-trouble" of=${level} />
    ${rows?.length > 0 && html`
      <table id="prefixes">
        <thead><tr><th>Prefix</th><th class="number">Keys</th><th class="number">Size</th><th class="minor">Share</th><th class="number">Of its quota</th></tr></thead>
        <tbody>${rows.map(row)}</tbody>
      </table>`}
    <div class="controls after">
      <span id="usage-total" class="quiet">${rows
        ? `${counted(total("count"), "key")}, ${size(total("bytes"))}${level.data.isCut ? " so far. More prefixes follow, which may be larger." : ""}`
        : !level.error && "Measuring…"}</span>
      ${level.data?.isCut && html`<button id="measure-more" type="button" onClick=${() => setPages(pages + 1)}>Measure more</button>`}
    </div>`;
}

const toneOf = (bytes, quota) => (bytes >= quota ? "bad" : bytes >= NEARLY_FULL * quota ? "busy" : "good");

const Fullness = ({ bytes, quota }) =>
  html`<span class="state ${toneOf(bytes, quota)}">${quota ? `${whole(Math.floor((100 * bytes) / quota))}%` : "full"}</span>`;

function Quotas({ settings, quotas }) {
  const used = useQuery(quotas.length ? JSON.stringify(quotas) : null, (signal) => measure(quotas, signal), { everyMs: EVERY_MS });
  const row = ({ prefix, quota, bytes }) => html`
    <li key=${prefix}>
      <a href=${linkTo({ view: "usage", prefix })}>${prefix ? show(prefix) : "all keys"}</a>
      ${bytes === undefined
        ? html`<span class="number">? of ${size(quota)}</span>`
        : html`
          <span class="number">${size(bytes)} of ${size(quota)} <${Fullness} bytes=${bytes} quota=${quota} /></span>
          <${Bar} share=${quota ? bytes / quota : 1} colour="var(--${toneOf(bytes, quota)})" />`}
    </li>`;
  return html`
    <${Trouble} of=${settings.error ? settings : used} />
    ${settings.data && !quotas.length && html`<p class="quiet">No prefix has one. <code>kvstore quota PREFIX SIZE</code> sets it.</p>`}
    <ul class="ranking">${(used.data ?? quotas).map(row)}</ul>`;
}
