// The panel for one key. It follows the key's changes, and every write names the version that the user saw.

import { operate, request, rights, watch } from "./api.js";
import { field, forUrl, parse, show } from "./bytes.js";
import { badge, byId, html, onSubmit, size, term } from "./elements.js";
import { folderOf, go, here } from "./links.js";
import { fromDraft, laidOut, preview, toDraft } from "./values.js";

const RETRY_MS = 2000;
const LEAST_GAP_MS = 300;

let open = null; // { key, item, place, hops, stop }
let draft = null; // { version, escaped, text, wasJson, isNew }, while the user edits
let nodes = [];
let onOpen, onWritten;

const pause = (ms) => new Promise((resolve) => setTimeout(resolve, ms));
const versionOf = (item) => ({ 200: item?.version, 404: 0 })[item?.status];

export const isDirty = () => draft !== null && byId("draft").value !== draft.text;

export function startEditor(opened, written) {
  [onOpen, onWritten] = [opened, written];
  const onClick = (id, action) => byId(id).addEventListener("click", action);
  onSubmit("inspect", () => (draft?.isNew ? byId("draft").focus() : go(here().prefix, parse(byId("key").value))));
  onSubmit("editor", () => save(draft.version));
  onClick("overwrite", () => save(versionOf(open.item)));
  onClick("edit", () => edit(open.item.status === 200 ? field(open.item, "value") : "", versionOf(open.item)));
  onClick("cancel", () => endEditing());
  onClick("delete", remove);
  onClick("new", create);
  byId("raw").addEventListener("change", drawValue);
  // A browser keeps only a few connections to a node, so a hidden tab gives its watch up.
  document.addEventListener("visibilitychange", () => open && follow(open));
}

export async function openKey(key) {
  if (key === (open?.key ?? null)) return;
  open?.stop?.abort();
  const opened = (open = key === null ? null : { key });
  byId("key").value = key === null ? "" : show(key);
  endEditing();
  drawValue();
  onOpen(key);
  if (!opened) return;
  byId("panel").scrollIntoView({ block: "nearest" });
  follow(opened);
  opened.place = /^\.\.?$/.test(key)
    ? { error: new Error("A browser cannot put this key in a path.") }
    : await request(`locate/${forUrl(key)}`).catch((error) => ({ error }));
  if (open === opened) opened.hops = onOpen(key, opened.place);
  drawKey();
}

async function follow(opened) {
  opened.stop?.abort();
  const { signal } = (opened.stop = new AbortController());
  const say = (words) => signal.aborted || (byId("following").textContent = words);
  do {
    read(opened);
    if (document.hidden) return;
    await watch(`start=${forUrl(opened.key)}&end=${forUrl(opened.key)}%00`, signal, () => {
      say("follows its changes");
      read(opened);
    });
    say(rights.reaches(opened.key) ? "not following its changes; trying again" : "");
    await pause(RETRY_MS);
  } while (!signal.aborted);
}

/** One read at a time, so that answers keep their order and a busy key does not flood the page. */
async function read(opened) {
  opened.outdated = true;
  if (opened.reading) return;
  opened.reading = true;
  while (opened.outdated && open === opened) {
    opened.outdated = false;
    const [before, item] = [opened.item, await operate("get", opened.key)];
    if (open !== opened) break;
    opened.item = item;
    if (versionOf(item) !== versionOf(before) || !before) drawValue();
    drawKey();
    await pause(LEAST_GAP_MS);
  }
  opened.reading = false;
}

function edit(bytes, version, isNew = false) {
  const { text, escaped } = toDraft(bytes);
  draft = { version, escaped, text, isNew, wasJson: laidOut(text) !== null };
  byId("draft").value = text;
  if (!isNew) byId("key").value = show(open.key); // Another name may have been typed there, and not opened.
  byId("draft-note").textContent = escaped ? "Write any byte as \\xNN, and a backslash as \\\\." : "";
  tell("");
  drawKey();
  byId(isNew ? "key" : "draft").focus();
}

function create() {
  if (isDirty() && !confirm("Discard what you have typed?")) return;
  byId("key").value = show(here().prefix);
  edit("", 0, true);
}

function endEditing(words = "") {
  if (draft?.isNew) byId("key").value = open ? show(open.key) : "";
  draft = null;
  tell(words, "good");
  drawKey();
}

async function save(version) {
  const [saved, text] = [draft, byId("draft").value];
  const key = saved.isNew ? parse(byId("key").value) : open.key;
  if (saved.wasJson && laidOut(text) === null && !confirm("This value was JSON, and is not any more. Save it?")) return;
  const value_base64 = btoa(fromDraft(text, saved.escaped));
  const result = await write("put", key, { value_base64, if_version: version, keep_ttl: version > 0 });
  if (draft !== saved) return;
  if (result.status === 412) {
    const advice = "Your text is still here.";
    return tell(saved.isNew ? "Nothing was saved: that key exists. Choose another name." : `Nothing was saved: the key has changed since you began. ${advice}`);
  }
  if (result.error) return tell(trouble(result));
  endEditing("Saved.");
  if (saved.isNew) go(key.startsWith(here().prefix) ? here().prefix : folderOf(key), key);
}

async function remove() {
  const { key, item } = open;
  if (!confirm(`Delete ${show(key)}?`)) return;
  const result = await write("delete", key, { if_version: item.version });
  if (open?.key !== key) return;
  if (result.status === 412) tell("Nothing was deleted: the key has changed since you looked.");
  else tell(result.error ? trouble(result) : "Deleted.", result.error ? "bad" : "good");
}

async function write(op, key, fields) {
  byId("panel").inert = true;
  const result = await operate(op, key, fields);
  byId("panel").inert = false;
  if (open) read(open);
  onWritten();
  return result;
}

function trouble({ status, error }) {
  const refused = (status >= 400 && status < 500) || ["unavailable", "storage_full"].includes(error.code);
  return `${refused ? "Nothing was changed" : "It may or may not have been done"}: ${error.message}`;
}

function tell(words, tone = "bad") {
  byId("outcome").textContent = words;
  byId("outcome").className = `notice ${tone}`;
  byId("outcome").hidden = !words;
}

function drawValue() {
  const bytes = open?.item?.status === 200 ? field(open.item, "value") : "";
  const { text, isJson } = preview(bytes, byId("raw").checked);
  byId("value").textContent = text;
  byId("raw-choice").hidden = !isJson;
  if (open) open.size = bytes.length;
}

export function drawKey(known = nodes) {
  nodes = known;
  const item = draft?.isNew ? undefined : open?.item;
  const [exists, version] = [item?.status === 200, versionOf(item)];
  // Another's change shows above the draft, so that the user knows what they would replace.
  const overtaken = Boolean(draft) && version !== undefined && version !== draft.version;
  const writable = rights.writes && version !== undefined;
  byId("panel-title").textContent = draft?.isNew ? "New key" : "One key";
  byId("following").hidden = !item;
  byId("key").readOnly = Boolean(draft) && !draft.isNew;
  byId("open").hidden = Boolean(draft);
  byId("value").hidden = !exists || (Boolean(draft) && !overtaken);
  byId("editor").hidden = !draft;
  byId("overwrite").hidden = !overtaken;
  byId("overwrite").textContent = exists ? "Save over that version" : "Create it again";
  byId("actions").hidden = Boolean(draft) || version === undefined;
  byId("edit").hidden = !writable;
  byId("edit").textContent = exists ? "Edit" : "Create";
  byId("delete").hidden = !writable || !exists;
  byId("rights").textContent = rights.writes ? "" : "This token may only read.";
  byId("facts").replaceChildren(...(item ? [...placeFacts(open), valueFact(open, overtaken)] : []));
}

function placeFacts({ place, hops = [] }) {
  if (!place) return [];
  if (place.error) return [term("Replicas", place.error.message)];
  const chip = (address, role) => {
    const node = nodes.find((other) => other.address === address);
    return html("span", { class: "chip" }, node && badge(node, role), address);
  };
  return [
    term("Replicas", place.replicas.map((address) => chip(address, address === place.leader ? "leader" : ""))),
    term("Route", hops.flatMap((address, index) => [index && html("span", { class: "quiet" }, "→"), chip(address)])),
  ];
}

function valueFact({ item, size: bytes }, overtaken) {
  const warning = overtaken && html("span", { class: "state busy" }, "changed while you edit");
  if (item.status !== 200) return term("Value", item.status === 404 ? "This key is absent." : item.error.message.replace(/^ops\[0\]: /, ""), warning);
  const expiry = item.expires_at && `expires ${new Date(item.expires_at * 1000).toLocaleString()}`;
  return term("Value", [size(bytes), `version ${item.version}`, expiry].filter(Boolean).join(" · "), warning);
}
