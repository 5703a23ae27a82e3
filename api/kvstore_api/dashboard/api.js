// Requests to the node that served this page, and what its token may do.

import { fromText } from "./bytes.js";

const TIMEOUT_MS = 15000;
const SILENCE_MS = 12000; // An idle watch has a keep-alive every 5 s.
const TOKEN = "kvstore-token";

export const hasToken = () => sessionStorage.getItem(TOKEN) !== null;
export const setToken = (token) => sessionStorage.setItem(TOKEN, token);
export const forgetToken = () => sessionStorage.removeItem(TOKEN);

/** These only choose what the page offers. The node checks each request. */
export const rights = {
  writes: false,
  prefixes: [""],
  set({ role, prefixes }) {
    this.writes = role !== "read";
    this.prefixes = (prefixes ?? [""]).map(fromText);
  },
  reaches(key) {
    return this.prefixes.some((prefix) => key.startsWith(prefix));
  },
  get seesCluster() {
    return this.reaches("");
  },
};

const failure = (status, message) => Object.assign(new Error(message), { status });

function send(path, options) {
  const headers = new Headers(options.headers);
  try {
    if (hasToken()) headers.set("Authorization", `Bearer ${sessionStorage.getItem(TOKEN)}`);
  } catch {
    throw failure(401, "That token has characters that no token can have.");
  }
  return fetch(`v1/${path}`, { ...options, headers, cache: "no-store" }).catch(() => {
    throw failure(0, "This node does not answer.");
  });
}

/** The JSON answer to a GET, or to a POST of `body`. Throws an Error with `status`, 0 for no answer. */
export async function request(path, body) {
  // A browser may send a request again by itself.
  const once = crypto.getRandomValues(new Uint32Array(4)).join("-");
  const post = { method: "POST", body: JSON.stringify(body), headers: { "Content-Type": "application/json", "Idempotency-Key": once } };
  const response = await send(path, { ...(body && post), signal: AbortSignal.timeout(TIMEOUT_MS) });
  const answer = await response.json().catch(() => null);
  if (response.ok && answer) return answer;
  throw failure(response.status, answer?.error?.message ?? `Unreadable answer with status ${response.status}.`);
}

/** The result of one operation, with `status` and perhaps `error`. Browsers would drop "." and ".." from a path. */
export const operate = (op, key, fields = {}) =>
  request("batch", { ops: [{ op, key_base64: btoa(key), ...fields }] }).then(
    (answer) => answer.results[0],
    (error) => ({ status: error.status, error }),
  );

/** Calls `onNews` once the watch stands and after each change, until the stream ends or `signal` aborts it. */
export async function watch(query, signal, onNews) {
  const ending = new AbortController();
  let timer = setTimeout(() => ending.abort(), SILENCE_MS);
  try {
    const response = await send(`watch?${query}`, { signal: AbortSignal.any([signal, ending.signal]) });
    if (!response.ok) return;
    const reader = response.body.pipeThrough(new TextDecoderStream()).getReader();
    for (let tail = "\n", piece; !(piece = await reader.read()).done; ) {
      clearTimeout(timer);
      timer = setTimeout(() => ending.abort(), SILENCE_MS);
      if (/\nevent: (ready|put|delete)/.test(tail + piece.value)) onNews();
      tail = (tail + piece.value).slice(-14);
    }
  } catch {
    // The caller tries again.
  } finally {
    clearTimeout(timer);
  }
}
