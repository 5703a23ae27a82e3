// The listing of a prefix. Keys are shown without it.

import { request, rights } from "./api.js";
import { field, forUrl, parse, show } from "./bytes.js";
import { byId, html, onSubmit } from "./elements.js";
import { go, here, linkTo } from "./links.js";

const PAGE_ITEMS = 100;

let latest = 0; // Answers may overtake each other, so only the latest request may draw.
let listed = { prefix: null, cursor: null };

export function startKeys() {
  const browse = (prefix) => {
    listed.cursor = null;
    go(prefix, here().key);
  };
  onSubmit("browse", () => browse(parse(byId("prefix").value)));
  byId("fold").addEventListener("change", () => list(listed.prefix, null));
  byId("up").addEventListener("click", () => browse(listed.prefix.replace(/[^/]*\/?$/, "")));
}

/** Without a cursor, it stays on the page that it shows of this prefix. */
export async function list(prefix = listed.prefix, cursor = prefix === listed.prefix ? listed.cursor : null) {
  const turn = ++latest;
  if (prefix !== listed.prefix) byId("prefix").value = show(prefix);
  const moved = prefix !== listed.prefix || cursor !== listed.cursor;
  listed = { prefix, cursor };
  byId("new").hidden = !rights.writes;
  if (!byId("keys").hasChildNodes()) byId("listing-note").textContent = "Listing…";
  const page = await fetchPage(prefix, cursor);
  if (turn !== latest) return;
  const items = page.items ?? [];
  byId("keys").replaceChildren(...items.map((item) => entry(item, prefix)));
  if (moved) byId("keys").scrollTop = 0;
  byId("listing-note").textContent = page.error?.message ?? (items.length ? "" : "No keys here.");
  byId("more").hidden = !page.cursor;
  byId("more").onclick = () => list(prefix, page.cursor);
}

async function fetchPage(prefix, cursor) {
  const within = rights.prefixes.filter((allowed) => allowed.startsWith(prefix));
  if (!rights.reaches(prefix) && within.length) return { items: within.map((allowed) => ({ prefix_base64: btoa(allowed) })) };
  const options = [prefix && `prefix=${forUrl(prefix)}`, byId("fold").checked && "delimiter=/", cursor && `cursor=${cursor}`];
  return request([`range?keys_only=true&limit=${PAGE_ITEMS}`, ...options.filter(Boolean)].join("&")).catch((error) => ({ error }));
}

function entry(item, prefix) {
  const [folder, key] = [field(item, "prefix"), field(item, "key")];
  const whole = folder ?? key;
  const attributes = folder === null
    ? { href: linkTo(prefix, key), "aria-current": String(key === here().key) }
    : { href: linkTo(folder, here().key), class: "folder" };
  // A key that is the prefix itself has nothing else to show.
  return html("li", {}, html("a", { title: show(whole), ...attributes }, show(whole.slice(prefix.length) || whole)));
}
