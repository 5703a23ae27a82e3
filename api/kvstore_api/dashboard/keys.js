// The key browser, and the panel for one key. Both only read.

import { request } from "./api.js";
import { field, forUrl, hexDump, parse, show, toText } from "./bytes.js";
import { badge, byId, html, size, term } from "./elements.js";

const PAGE_ITEMS = 100;
const PREVIEW_CHARACTERS = 8192;

// Answers may overtake each other, so only the latest request of each panel may draw.
let latestListing = 0;
let latestInspection = 0;

export function startKeys(onChoice) {
  const onSubmit = (id, action) =>
    byId(id).addEventListener("submit", (event) => {
      event.preventDefault();
      action();
    });
  onSubmit("browse", () => list());
  onSubmit("inspect", async () => {
    const turn = ++latestInspection;
    const choice = await inspect(parse(byId("key").value));
    if (turn !== latestInspection) return;
    drawValue(choice.item);
    onChoice(choice);
  });
  byId("fold").addEventListener("change", () => list());
  byId("up").addEventListener("click", () => open(parse(byId("prefix").value).replace(/[^/]*\/?$/, "")));
}

function open(prefix) {
  byId("prefix").value = show(prefix);
  list();
}

function typedQuery() {
  const prefix = forUrl(parse(byId("prefix").value));
  const options = [prefix && `prefix=${prefix}`, byId("fold").checked && "delimiter=/"];
  return [`keys_only=true&limit=${PAGE_ITEMS}`, ...options.filter(Boolean)].join("&");
}

export async function list(query = typedQuery(), cursor = null) {
  const turn = ++latestListing;
  if (!byId("keys").hasChildNodes()) byId("listing-note").textContent = "Listing…";
  const page = await request(`range?${query}${cursor ? `&cursor=${cursor}` : ""}`).catch((error) => ({ error }));
  if (turn !== latestListing) return;
  const items = page.items ?? [];
  byId("keys").replaceChildren(...items.map(entry));
  byId("keys").scrollTop = 0;
  byId("listing-note").textContent = page.error?.message ?? (items.length ? "" : "No keys here.");
  byId("more").hidden = !page.cursor;
  byId("more").onclick = () => list(query, page.cursor);
}

function entry(item) {
  const prefix = field(item, "prefix");
  const name = show(prefix ?? field(item, "key"));
  const choose = () => {
    byId("key").value = name;
    byId("inspect").requestSubmit();
  };
  const attributes = prefix === null ? { onclick: choose } : { class: "folder", onclick: () => open(prefix) };
  return html("li", {}, html("button", { type: "button", title: name, ...attributes }, name));
}

async function inspect(key) {
  // Browsers drop the path segments "." and "..", even escaped, so the value is asked for in a body.
  const lookup = /^\.\.?$/.test(key)
    ? Promise.reject(new Error("A browser cannot put this key in a path."))
    : request(`locate/${forUrl(key)}`);
  const read = request("batch", { ops: [{ op: "get", key_base64: btoa(key) }] }).then((answer) => answer.results[0]);
  const [place, item] = await Promise.all([lookup, read].map((answer) => answer.catch((error) => ({ error }))));
  return { key, place, item };
}

function drawValue(item) {
  byId("value").hidden = item.status !== 200;
  if (item.status !== 200) return;
  const bytes = field(item, "value");
  const text = toText(bytes);
  const readable = text !== null && !/[\0-\x08\x0e-\x1f]/.test(text);
  const [all, limit] = readable ? [text, PREVIEW_CHARACTERS] : [bytes, PREVIEW_CHARACTERS / 4];
  const preview = readable ? all.slice(0, limit) : hexDump(all.slice(0, limit));
  byId("value").textContent = all.length > limit ? `${preview}\n…` : preview;
  item.size = bytes.length;
}

export function drawFacts({ place, item, hops }, nodes) {
  const chip = (address, role) => {
    const node = nodes.find((other) => other.address === address);
    return html("span", { class: "chip" }, node && badge(node, role), address);
  };
  const facts = place.error
    ? [term("Replicas", place.error.message)]
    : [
        term("Replicas", place.replicas.map((address) => chip(address, address === place.leader ? "leader" : ""))),
        term("Route", hops.flatMap((address, index) => [index && html("span", { class: "quiet" }, "→"), chip(address)])),
      ];
  if (item.status === 200) {
    const expiry = item.expires_at && `expires ${new Date(item.expires_at * 1000).toLocaleString()}`;
    facts.push(term("Value", [size(item.size), `version ${item.version}`, expiry].filter(Boolean).join(" · ")));
  } else {
    facts.push(term("Value", item.status === 404 ? "This key is absent." : item.error.message));
  }
  byId("facts").replaceChildren(...facts);
}
