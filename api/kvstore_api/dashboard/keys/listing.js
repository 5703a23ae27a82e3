// The listing of a prefix. Names are shown without its folder.

import { show } from "../bytes.js";
import { BytesForm, Trouble } from "../elements.js";
import { folderOf, go, linkTo, parentOf, replace } from "../links.js";
import { POLL_MS, Shown, useQuery } from "../queries.js";
import { html, useContext, useLayoutEffect, useRef } from "../ui.js";
import { counted, whole } from "../words.js";
import { countAround, readPage } from "./pages.js";

const EVERY_MS = 2.5 * POLL_MS;

/** `changes` rises when the page learns of a write. */
export function Listing({ place, rights, changes, reveal }) {
  const { prefix, from, isFlat, at } = place;
  const id = JSON.stringify([prefix, from, isFlat, at]);
  const parts = rights.partsOf(prefix);
  const pace = { everyMs: at ? Infinity : EVERY_MS, stamp: changes };
  const page = useQuery(id, async (signal) =>
    parts ? { entries: parts.map((name) => ({ name, isFolder: true })) } : readPage(place, signal), pace);
  const { entries, next, previous } = page.data ?? {};
  const count = useQuery(!parts && entries?.length ? `${id} ${next?.from}` : null, (signal) => countAround(place, next, signal),
    { ...pace, paused: Boolean(page.error) });

  const list = useRef();
  useLayoutEffect(() => list.current.scrollTo(0, 0), [id]);
  const isPastTheEnd = useContext(Shown) && entries?.length === 0 && Boolean(previous);
  useLayoutEffect(() => {
    if (isPastTheEnd) replace({ ...place, ...previous });
  }, [isPastTheEnd, id]);

  // The buttons stay while the next page is read, and so keep the focus.
  const isPaged = useRef(false);
  if (entries) isPaged.current = Boolean(previous || next);

  const browse = (prefix) => (prefix === place.prefix && !from ? page.reload() : go({ ...place, prefix, from: null }));
  const turn = (id, name, to) => html`
    <button id=${id} type="button" aria-disabled=${!to} onClick=${() => to && go({ ...place, ...to })}>${name}</button>`;
  const note = !entries || isPastTheEnd ? !page.error && "Listing…"
    : !entries.length ? "No keys here." : parts ? "This token reaches only these." : count.data && countInWords(count.data);
  return html`
    <section id="browser" class="card" data-home tabindex="-1" aria-labelledby="browser-title">
      <h2 id="browser-title">Keys <small>write any byte as \\xNN</small></h2>
      <${BytesForm} id="prefix" label="Prefix" bytes=${prefix} onSubmit=${browse}>
        <button id="up" type="button" onClick=${() => browse(parentOf(prefix))}>Up</button>
        <button>List</button>
      <//>
      <div class="controls">
        <label><input id="fold" type="checkbox" checked=${!isFlat} onChange=${() => replace({ ...place, isFlat: !isFlat, from: null })} /> Fold at /</label>
        ${!at && rights.writesSomeOf(prefix) && html`
          <button id="new" type="button" class="primary" onClick=${() => (place.isNew ? reveal() : go({ ...place, key: null, isNew: true }))}>New key</button>`}
      </div>
      <${Trouble} id="listing-trouble" of=${page} />
      <ul id="keys" ref=${list} data-home tabindex="-1" aria-label="Keys">${entries?.map((each) => entry(each, place, reveal))}</ul>
      <div class="controls after">
        <span id="listing-note" class="quiet" role="status">${note}</span>
        ${isPaged.current && [turn("previous", "Previous", previous), turn("more", "Next", next)]}
      </div>
    </section>`;
}

function countInWords({ before, on, after }) {
  if (!before && !after) return counted(on, "key");
  return `${whole(before + 1)}–${whole(before + on)} of ${counted(before + on + after, "key")}`;
}

function entry({ name, isFolder }, place, reveal) {
  // A key that is the folder itself has nothing else to show.
  const text = show(name.slice(folderOf(place.prefix).length) || name);
  const isOpen = !isFolder && name === place.key;
  const href = linkTo(isFolder ? { ...place, prefix: name, from: null } : { ...place, key: name, isNew: false });
  return html`
    <li key=${name}>
      <a href=${href} title=${show(name)} class=${isFolder ? "folder" : ""} aria-current=${isOpen} onClick=${isOpen ? reveal : null}>${text}</a>
    </li>`;
}
