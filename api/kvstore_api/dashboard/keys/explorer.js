// The view of keys: a listing beside one key, both now or at a moment of the past.

import { BytesForm } from "../elements.js";
import { go } from "../links.js";
import { Shown } from "../queries.js";
import { html, useContext, useLayoutEffect, useRef, useState } from "../ui.js";
import { Listing } from "./listing.js";
import { Moment } from "./moment.js";
import { NewKey, OpenKey } from "./panel.js";

export function Explorer({ place, rights, cluster, located, hops }) {
  const [changes, setChanges] = useState(0);
  const [created, setCreated] = useState(null);
  const [isEditing, setEditing] = useState(false);
  const panel = useRef();
  const isShown = useContext(Shown);
  const { key, isNew } = place;
  const onChange = () => setChanges((count) => count + 1);
  // On a narrow screen the panel lies below the listing.
  const reveal = () => {
    const { top } = panel.current.getBoundingClientRect();
    if (top < 0 || top > innerHeight / 2) panel.current.scrollIntoView();
  };
  useLayoutEffect(() => {
    if (isShown && (key !== null || isNew)) reveal();
    if (key !== created) setCreated(null);
  }, [key, isNew, isShown]);
  useLayoutEffect(() => {
    if (created !== null) go({ ...place, isNew: false, key: created, ...(!created.startsWith(place.prefix) && { prefix: undefined, from: null }) });
  }, [created]);

  return html`
    <div id="explorer" hidden=${!isShown}>
      <${Moment} place=${place} cluster=${cluster} />
      <${Listing} place=${place} rights=${rights} changes=${changes} reveal=${reveal} />
      <section id="panel" ref=${panel} class="card ${key !== null || isNew ? "open" : ""}" data-home tabindex="-1" aria-labelledby="panel-title">
        <h2 id="panel-title">${isNew ? "New key" : "One key"}</h2>
        ${isNew
          ? html`<${NewKey} place=${place} onChange=${onChange} onCreated=${setCreated} />`
          : html`
            <${BytesForm} id="key" label="Key" bytes=${key ?? ""} required locked=${isEditing} onSubmit=${(key) => go({ ...place, key })}>
              ${!isEditing && html`<button id="open">Open</button>`}
            <//>
            ${key !== null && html`
              <${OpenKey} key=${key} place=${place} rights=${rights} cluster=${cluster} located=${located} hops=${hops}
                isFresh=${key === created} onChange=${onChange} onEditing=${setEditing} />`}`}
      </section>
    </div>`;
}
