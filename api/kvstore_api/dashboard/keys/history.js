// A key's changes, newest first: who made each, how any two versions differ, and a way back to one.

import { historyOf } from "../api.js";
import { Trouble } from "../elements.js";
import { linkTo } from "../links.js";
import { useQuery } from "../queries.js";
import { html, useLayoutEffect, useRef, useState } from "../ui.js";
import { dateAndTime, secondsOf, size, time } from "../words.js";
import { Difference } from "./difference.js";
import { itemOf } from "./items.js";

const PAGE_CHANGES = 20;

/** An answer with large values may end before its limit. */
async function readChanges(key, most, signal) {
  const changes = [];
  let page = {};
  do {
    page = await historyOf(key, { limit: Math.min(1000, most - changes.length), cursor: page.cursor }, signal);
    changes.push(...page.changes.map((change) => ({ ...change, ...itemOf(change) })));
  } while (page.cursor && changes.length < most);
  return { changes, oldest: page.oldest, isCut: Boolean(page.cursor) };
}

function inWords({ type, expired, value, expiresAt }) {
  if (type === "delete") return expired ? "Expired" : "Deleted";
  return type === "touch" ? `Touched, to expire at ${time(expiresAt)}` : `Put ${size(value.length)}${expiresAt ? `, to expire at ${time(expiresAt)}` : ""}`;
}

/** `present` is the key's query. `restore(item)` is false if the token may not write. */
export function History({ place, present, restore }) {
  const [most, setMost] = useState(PAGE_CHANGES);
  const [chosen, choose] = useState(null);
  const now = present.data;
  const history = useQuery(place.key, (signal) => readChanges(place.key, most, signal),
    { stamp: `${most} ${now?.version} ${now?.expiresAt} ${present.news}`, paused: !now || Boolean(present.error) });
  const { changes = [], oldest, isCut } = history.data ?? {};
  const puts = changes.filter((change) => change.type === "put");
  const pair = chosen ?? (puts.length > 1 ? { before: puts[1], after: puts[0] } : null);
  const comparison = useRef();
  useLayoutEffect(() => {
    if (chosen) comparison.current.scrollIntoView({ block: "nearest" });
  }, [chosen]);

  const row = (change) => {
    const { version, by, type } = change;
    const before = type === "put" && puts[puts.indexOf(change) + 1];
    return html`
      <li key=${version}>
        <a href=${linkTo({ ...place, at: String(version) })} title="Browse as of version ${version}">${time(secondsOf(version))}</a>
        <span class="what">${inWords(change)}${by && html` <span class="quiet">by</span> <b>${by}</b>`}</span>
        ${version === now?.version && html`<span class="state good">present</span>`}
        ${before && html`<button type="button" class="compare" onClick=${() => choose({ before, after: change })}>Compare</button>`}
        ${restore && type === "put" && version !== now.version && html`
          <button type="button" class="restore" aria-label="Restore version ${version}" onClick=${() => restore(change)}>Restore</button>`}
      </li>`;
  };
  // A version that was chosen stays on offer when newer ones have pushed it off the list.
  const side = (name, label) => {
    const offered = puts.some((put) => put.version === pair[name].version) ? puts : [...puts, pair[name]];
    const pick = (event) => choose({ ...pair, [name]: offered.find((put) => String(put.version) === event.target.value) });
    return html`
      <label>${label} <select id="compare-${name}" value=${pair[name].version} onChange=${pick}>
        ${offered.map(({ version }) => html`<option key=${version} value=${version}>${time(secondsOf(version))} · ${version}</option>`)}
      </select></label>`;
  };
  return html`
    <section id="history" data-home tabindex="-1" aria-labelledby="history-title">
      <h3 id="history-title">History <small>a time leads to the keys as they were then</small></h3>
      <${Trouble} of=${history} />
      ${!history.data && !history.error && html`<p class="quiet">${present.error ? "It can be read once the key can." : "Reading…"}</p>`}
      <ul id="changes">${changes.map(row)}</ul>
      ${history.data && html`
        <div class="controls after">
          ${isCut
            ? html`<button id="older" type="button" onClick=${() => setMost(most + PAGE_CHANGES)}>Older changes</button>`
            : html`<span id="history-end" class="quiet">${changes.length ? "No older change is kept." : "No change of this key is kept."}
                ${oldest > 1e15 ? ` The past begins at ${dateAndTime(secondsOf(oldest))}.` : ""}</span>`}
        </div>`}
      ${pair && html`
        <div ref=${comparison}>
          <div class="controls">${side("before", "From")}${side("after", "to")}</div>
          <${Difference} id="difference" before=${pair.before.value} after=${pair.after.value} />
        </div>`}
    </section>`;
}
