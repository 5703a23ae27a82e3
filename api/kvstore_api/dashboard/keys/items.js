// Reads one key. An item is `{ version, expiresAt, value }`, and that of an absent key has version 0.

import { operate, query, request, watch } from "../api.js";
import { field } from "../bytes.js";
import { POLL_MS, pause, useQuery, useWhileShown } from "../queries.js";
import { useState } from "../ui.js";

export const ABSENT = { version: 0, expiresAt: 0, value: null };

export const itemOf = (found) => ({ version: found.version, expiresAt: found.expires_at ?? 0, value: field(found, "value") });

const boundsOf = (key) => ({ start: key, end: `${key}\0` });

export const readItem = (key, at, signal) =>
  operate({ op: "get", key }, { at, signal }).then(itemOf, (error) => {
    if (error.code === "not_found") return ABSENT;
    throw error;
  });

/** A value may be large, so it is fetched again only if the version is another. */
async function reread(key, before, signal) {
  if (!before?.version) return readItem(key, null, signal);
  const [head] = (await request(`range?${query({ ...boundsOf(key), keys_only: true })}`, { signal })).items;
  return head?.version === before.version ? { ...itemOf(head), value: before.value } : readItem(key, null, signal);
}

/** A query for the present item. A watch brings writes at once. It shows no touch, so the key is also polled. */
export function usePresent(key) {
  const present = useQuery(key, (signal, before) => reread(key, before, signal), { everyMs: POLL_MS });
  const [news, setNews] = useState(0); // How often the watch has spoken, or 0 while there is none.
  useWhileShown(present.data && !present.error ? key : null, async (signal) => {
    while (!signal.aborted) {
      await watch(boundsOf(key), signal, () => {
        setNews((count) => count + 1);
        present.reload();
      });
      setNews(0);
      await pause(POLL_MS, signal);
    }
  });
  return { ...present, news };
}
