// Requests to the node that served this page, with the tab's token.

import { fitsPath, forUrl } from "./bytes.js";

const TIMEOUT_MS = 15000;
const SILENCE_MS = 12000; // An idle watch has a keep-alive every 5 s.
const TOKEN = "kvstore-token";

export const hasToken = () => sessionStorage.getItem(TOKEN) !== null;
export const setToken = (token) => sessionStorage.setItem(TOKEN, token);
export const forgetToken = () => sessionStorage.removeItem(TOKEN);

let onRefused = () => {};

/** Sets the one listener that hears when the node does not take the present token. */
export function whenRefused(listener) {
  onRefused = listener;
}

/** `status` is 0 if there was no answer. Only an answer that a node has written has a `code`. */
export class Failure extends Error {
  constructor(status, { message, code, oldest }) {
    // The page sends one operation at a time, so its place in the batch says nothing.
    const words = message.replace(/^ops\[\d+\]: /, "");
    super(words[0].toUpperCase() + words.slice(1) + (words.endsWith(".") ? "" : "."));
    Object.assign(this, { status, code, oldest });
  }
}

/** A query string. Its values may be any bytes, and those that are null, false or empty are left out. */
export const query = (fields) =>
  Object.entries(fields).flatMap(([name, value]) => (value ? `${name}=${forUrl(String(value))}` : [])).join("&");

async function send(path, options) {
  const [headers, token] = [new Headers(options.headers), sessionStorage.getItem(TOKEN)];
  const fail = (status, error) => {
    const failure = new Failure(status, error);
    if (status === 401 && token === sessionStorage.getItem(TOKEN) && !options.signal.aborted) onRefused(failure);
    throw failure;
  };
  try {
    if (token !== null) headers.set("Authorization", `Bearer ${token}`);
  } catch {
    await null; // The listener may not be set before the first request is made.
    fail(401, { message: "That token has characters that no token can have." });
  }
  const response = await fetch(`v1/${path}`, { ...options, headers, cache: "no-store" })
    .catch(() => fail(0, { message: "This node does not answer." }));
  if (response.ok) return response;
  const error = (await response.json().catch(() => null))?.error;
  fail(response.status, error?.message ? error : { message: `Unreadable answer with status ${response.status}.` });
}

/** The JSON answer to a GET, or to a POST of `body`. Throws a `Failure`. */
export async function request(path, { signal, body, headers }) {
  const post = body && { method: "POST", body: JSON.stringify(body), headers: { "Content-Type": "application/json", ...headers } };
  const response = await send(path, { ...post, signal: AbortSignal.any([signal, AbortSignal.timeout(TIMEOUT_MS)]) });
  return response.json().catch(() => {
    throw new Failure(0, { message: "The node's answer was cut off or unreadable." });
  });
}

/** The result of one operation, which goes as a batch since browsers would drop "." and ".." from a path. */
export async function operate({ key, ...fields }, { at, ...options }) {
  const body = { ops: [{ key_base64: btoa(key), ...fields }] };
  const [result] = (await request(at ? `batch?${query({ at })}` : "batch", { body, ...options })).results;
  if (result.error) throw new Failure(result.status, result.error);
  return result;
}

function inPath(key) {
  if (!fitsPath(key)) throw new Failure(400, { message: "A browser cannot put this key in a path." });
  return forUrl(key);
}

export const locate = async (key, signal) => request(`locate/${inPath(key)}`, { signal });
export const historyOf = async (key, options, signal) => request(`history/${inPath(key)}?${query(options)}`, { signal });

/** Calls `onNews` once the watch stands and after each change, until the stream ends or `signal` aborts it. */
export async function watch(bounds, signal, onNews) {
  const ending = new AbortController();
  let timer = setTimeout(() => ending.abort(), SILENCE_MS);
  try {
    const response = await send(`watch?${query(bounds)}`, { signal: AbortSignal.any([signal, ending.signal]) });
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
