// What the cluster has lately been doing: its events, its hot ranges, and its load by token.

import { field, show } from "../bytes.js";
import { Badge, Bar, Scroll } from "../elements.js";
import { linkTo } from "../links.js";
import { html } from "../ui.js";
import { dateAndTime, rounded, size, time } from "../words.js";

const TONES = { election: "busy", down: "bad", up: "good", loss: "bad", repair: "bad", recovery: "bad", clock: "busy" };

const orElse = (rows, words) => (rows.length ? rows : html`<li class="quiet">${words}</li>`);

export function Events({ events, known }) {
  // An event has no id, and its time is worked out anew for each answer. So equal ones are counted from the oldest.
  const seen = new Map();
  const rows = events.toReversed().map((event) => {
    const start = field(event, "start");
    const name = JSON.stringify([event.node, event.text, start]);
    seen.set(name, (seen.get(name) ?? 0) + 1);
    return html`
      <li key=${name + seen.get(name)} class=${TONES[event.kind] ?? ""}>
        <time title=${dateAndTime(event.at)}>${time(event.at)}</time>
        <${Badge} node=${known.get(event.node)} />
        <span>${event.text} ${start !== null && html`<small title=${show(start)}>${start ? `slice at ${show(start)}` : "first slice"}</small>`}</span>
      </li>`;
  });
  return html`
    <section class="card">
      <h2>Recent events</h2>
      <${Scroll} label="Events"><ul id="events">${orElse(rows.reverse(), "Nothing since the nodes started.")}</ul><//>
    </section>`;
}

export function Hot({ hot }) {
  const rows = hot.map((range) => {
    const [prefix, key] = [field(range, "prefix"), field(range, "key")];
    const href = linkTo(key === null ? { view: "keys", prefix } : { view: "keys", key });
    return html`
      <li key=${href}>
        <a href=${href}>${key !== null ? show(key) : prefix ? `${show(prefix)}*` : "keys without a /"}</a>
        <span class="number">${rounded(range.per_second)}</span>
        <${Bar} share=${range.per_second / hot[0].per_second} />
      </li>`;
  });
  return html`
    <section class="card" data-home tabindex="-1" aria-labelledby="hot-title">
      <h2 id="hot-title">Hot ranges <small>gets and writes a second</small></h2>
      <ul id="hot" class="ranking">${orElse(rows, "No key has been used in the last seconds.")}</ul>
    </section>`;
}

export function Tokens({ tokens, named }) {
  const rows = tokens.map(({ name, per_second, bytes_per_second }) => html`
    <li key=${name}>
      <code>${name}</code>
      <span class="number">${rounded(per_second)} <span class="quiet">· ${size(bytes_per_second)}/s</span></span>
      <${Bar} share=${per_second / tokens[0].per_second} />
    </li>`);
  return html`
    <section class="card">
      <h2>Load by token <small>requests a second</small></h2>
      <ul id="tokens" class="ranking">${orElse(rows, named ? "No token has been used in the last seconds." : "This node asks for no tokens.")}</ul>
    </section>`;
}
