// The panel for one key: what it holds, where it lives, and what can be done to it.

import { parse, show } from "../bytes.js";
import { Term, Trouble } from "../elements.js";
import { folderOf, go, mayLeave, replace, useGuard } from "../links.js";
import { useQuery } from "../queries.js";
import { html, useLayoutEffect, useRef, useState } from "../ui.js";
import { dateAndTime, size } from "../words.js";
import { Editor } from "./editor.js";
import { History } from "./history.js";
import { ABSENT, readItem, usePresent } from "./items.js";
import { nameOf } from "./moment.js";
import { Value } from "./value.js";
import { Whereabouts } from "./whereabouts.js";
import { Outcome, useWriter } from "./writes.js";

const SAVING = { doing: "Saving…", done: "Saved.", nothing: "Nothing was saved", conflict: "the key has changed since you began. Your text is still here." };
const CREATING = { ...SAVING, conflict: "that key exists. Choose another name." };
const RESTORING = { doing: "Restoring…", done: "Restored, as a new version.", nothing: "Nothing was restored", conflict: "the key has changed since you began." };
const DELETING = { doing: "Deleting…", done: "Deleted.", nothing: "Nothing was deleted", conflict: "the key has changed since you looked." };

export function NewKey({ place, onChange, onCreated }) {
  const [folder] = useState(show(folderOf(place.prefix)));
  const [typed, setTyped] = useState(folder);
  const [exit, setExit] = useState(null);
  const writer = useWriter(onChange);
  // The editor goes before the URL changes, so that it does not ask about its text.
  useLayoutEffect(() => {
    if (exit?.created) onCreated(exit.created);
    else if (exit) go({ ...place, isNew: false });
  }, [exit]);
  const save = (fields) => {
    const key = parse(typed);
    if (key === folderOf(key)) return writer.tell(`Nothing was saved: give the key a name${key ? " after the last slash" : ""}.`);
    writer.write({ op: "put", key, ...fields }, CREATING, () => setExit({ created: key }));
  };
  return !exit && html`
    <${Editor} base=${ABSENT} item=${ABSENT} isPending=${writer.isPending} isTouched=${typed !== folder}
      stays=${(to) => to.view !== "keys" || to.isNew} save=${save} close=${() => setExit({})}>
      <div class="controls">
        <input id="key" aria-label="Key" placeholder="Key" autocomplete="off" autocapitalize="off" spellcheck=${false}
          readonly=${writer.isPending} value=${typed} onInput=${(event) => setTyped(event.target.value)} />
      </div>
    <//>
    <${Outcome} outcome=${writer.outcome} />`;
}

/** `isFresh` says that the user has just created it. */
export function OpenKey({ place, rights, cluster, located, hops, isFresh, onChange, onEditing }) {
  const { key, at, withHistory } = place;
  const present = usePresent(key);
  const past = useQuery(at, (signal) => readItem(key, at, signal));
  const writer = useWriter(present.reload, isFresh ? { tone: "good", text: SAVING.done } : null);
  const [edit, setEdit] = useState(null); // { base, source, turn }
  const exists = present.data && present.data.version > 0;
  const existed = useRef();
  useLayoutEffect(() => {
    if (existed.current !== undefined) onChange(); // The listing gains or loses it.
    existed.current = exists;
  }, [exists]);
  useLayoutEffect(() => {
    onEditing(Boolean(edit));
    return () => onEditing(false);
  }, [edit]);
  const stays = (to) => to.view !== "keys" || to.key === key;
  useGuard(!edit && writer.isPending && "The key may or may not have been deleted yet. Leave it?", stays);

  const begin = (source) => {
    if (writer.isPending || !mayLeave()) return;
    writer.tell("");
    setEdit({ base: present.data, source, turn: (edit?.turn ?? 0) + 1 });
  };
  const close = () => {
    writer.tell("");
    setEdit(null);
  };
  const save = (fields) => writer.write({ op: "put", key, ...fields }, edit.source ? RESTORING : SAVING, () => setEdit(null));
  const remove = () => {
    if (!writer.isPending && confirm(`Delete ${show(key)}?`)) writer.write({ op: "delete", key, if_version: present.data.version }, DELETING);
  };

  // An edit is always of the present.
  const isPast = Boolean(at) && !edit;
  const shown = isPast ? past : present;
  const item = shown.data;
  const mayWrite = rights.writes(key) && Boolean(present.data);
  const button = (id, name, action, isFirst) => html`
    <button key=${id} id=${id} type="button" class=${isFirst ? "primary" : ""} data-first=${isFirst || null} aria-disabled=${writer.isPending} onClick=${action}>${name}</button>`;
  return html`
    <${Trouble} id="key-trouble" of=${shown} />
    ${!item && !shown.error && html`<p class="quiet">Reading…</p>`}
    ${!edit && item?.version > 0 && html`<${Value} bytes=${item.value} />`}
    ${item?.version === 0 && !edit && html`<p id="absent">${isPast ? `This key was absent as of ${nameOf(at)}.` : "This key is absent."}</p>`}
    ${edit && html`
      <${Editor} key=${edit.turn} name=${key} base=${edit.base} source=${edit.source} item=${present.data ?? edit.base}
        isPending=${writer.isPending} stays=${stays} save=${save} close=${close} />`}
    ${!edit && rights.reads(key) && html`
      <div id="actions" class="controls">
        ${mayWrite && !isPast && button("edit", exists ? "Edit" : "Create", () => begin(), true)}
        ${mayWrite && !isPast && exists && button("delete", "Delete", remove)}
        ${mayWrite && isPast && item?.version > 0 && item.version !== present.data.version && button("restore", "Restore this value", () => begin(item), true)}
        <button key="history" id="show-history" type="button" aria-expanded=${withHistory} data-first
          onClick=${() => replace({ ...place, withHistory: !withHistory })}>History</button>
        ${!rights.writes(key) && html`<span id="rights" class="quiet">This token may only read this key.</span>`}
      </div>`}
    <${Outcome} outcome=${writer.outcome} />
    <dl id="facts">
      ${item?.version > 0 && html`
        <${Term} name="Value" id="version">${size(item.value.length)} · version ${item.version}<//>
        <${Term} name="Expiry" id="deadline">${item.expiresAt ? dateAndTime(item.expiresAt) : "none"}<//>`}
      ${!isPast && rights.reads(key) && html`<${Whereabouts} name=${key} cluster=${cluster} located=${located} hops=${hops} isServed=${Boolean(present.data) && !present.error} />`}
    </dl>
    ${!isPast && present.news > 0 && html`<p id="following" class="quiet">The page follows this key's changes.</p>`}
    ${withHistory && rights.reads(key) && html`<${History} place=${place} present=${present} restore=${mayWrite && begin} />`}`;
}
