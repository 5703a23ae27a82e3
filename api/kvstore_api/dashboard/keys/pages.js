// Reads a listing by pages. A page is named by its first entry, so that it can stand in a URL, and be counted back from.

import { query, request } from "../api.js";
import { field } from "../bytes.js";

const PAGE_ENTRIES = 100;

/** A page's worth and one more, if there are so many. An answer may end sooner than that. */
async function entriesOf({ prefix, isFlat, at }, bounds, signal) {
  const entries = [];
  let cursor = null;
  do {
    const options = { prefix, at, ...bounds, keys_only: true, delimiter: !isFlat && "/", limit: PAGE_ENTRIES + 1 - entries.length, cursor };
    const page = await request(`range?${query(options)}`, { signal });
    entries.push(...page.items.map((item) => ({ name: field(item, "prefix") ?? field(item, "key"), isFolder: !("version" in item) })));
    cursor = page.cursor;
  } while (cursor && entries.length <= PAGE_ENTRIES);
  return entries;
}

/** `{ entries, next, previous }`. Each of the two is `{ from }`, if there is such a page. */
export async function readPage(place, signal) {
  const found = await entriesOf(place, { start: firstOf(place) }, signal);
  const before = firstOf(place) ? await entriesOf(place, { end: place.from, reverse: true }, signal) : [];
  return {
    entries: found.slice(0, PAGE_ENTRIES),
    next: found.length > PAGE_ENTRIES ? { from: found[PAGE_ENTRIES].name } : null,
    previous: before.length ? { from: before.length > PAGE_ENTRIES ? before[PAGE_ENTRIES - 1].name : null } : null,
  };
}

const firstOf = ({ prefix, from }) => (from?.startsWith(prefix) ? from : null);

/** The numbers of keys before, on and after a page. A folder counts as all its keys. */
export async function countAround(place, next, signal) {
  const count = async (bounds) => (await request(`count?${query({ prefix: place.prefix, at: place.at, ...bounds })}`, { signal })).count;
  const from = firstOf(place);
  return {
    before: from ? await count({ end: from }) : 0,
    on: await count({ start: from, end: next?.from }),
    after: next ? await count({ start: next.from }) : 0,
  };
}
