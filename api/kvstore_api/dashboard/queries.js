// How every part of the page reads. An answer is only ever shown for the question that it answers, a failure is
// tried again by itself, and nothing is asked for a part that cannot be seen.

import { Failure } from "./api.js";
import { createContext, useContext, useLayoutEffect, useRef, useState } from "./ui.js";

export const POLL_MS = 2000;
/** So that a busy key does not flood the page. */
const LEAST_GAP_MS = 200;
/** After these, what was read before may not be shown any more. */
const FINAL_STATUSES = [400, 401, 403, 410];

/** False for the parts of a view that is kept, but hidden. */
export const Shown = createContext(true);

/** Waits that long, or until `signal` aborts. */
export function pause(ms, signal) {
  return new Promise((resolve) => {
    const end = () => {
      clearTimeout(timer);
      signal.removeEventListener("abort", end);
      resolve();
    };
    const timer = ms < Infinity ? setTimeout(end, ms) : undefined;
    signal.addEventListener("abort", end);
    if (signal.aborted) end();
  });
}

/** Runs `work(signal)` while this part can be seen, and anew for each `id`. With null it does not run. */
export function useWhileShown(id, work) {
  const [isHidden, setHidden] = useState(document.hidden);
  const runs = useContext(Shown) && !isHidden && id !== null;
  useLayoutEffect(() => {
    const note = () => setHidden(document.hidden);
    document.addEventListener("visibilitychange", note);
    return () => document.removeEventListener("visibilitychange", note);
  }, []);
  useLayoutEffect(() => {
    const ending = new AbortController();
    if (runs) work(ending.signal);
    return () => ending.abort();
  }, [id, runs]);
}

/**
 * `{ data, error, reload }` for the question named `id`, or for none if that is null. `load(signal, dataBefore)` asks it:
 * at once, then `everyMs`, and whenever `stamp` changes. Beside an `error`, `data` is the last that was read.
 * `reload()` resolves once a later try has ended.
 *
 * A browser has only six connections to a node, and in an outage each read holds one for seconds. So one question is
 * asked once at a time, and those that can wait for another's success are `paused` until then.
 */
export function useQuery(id, load, { everyMs = Infinity, paused = false, stamp } = {}) {
  const [answer, setAnswer] = useState({ id: null });
  const shared = useRef({ waiting: [], rest: null }).current;
  shared.load = load;
  const reload = () =>
    new Promise((resolve) => {
      if (!shared.rest) return resolve();
      shared.waiting.push(resolve);
      shared.rest.abort();
    });
  useLayoutEffect(() => void reload(), [stamp]);

  useWhileShown(paused ? null : id, async (signal) => {
    let data = answer.id === id ? answer.data : undefined;
    signal.addEventListener("abort", () => {
      shared.rest.abort();
      shared.rest = null;
      shared.waiting.splice(0).forEach((resolve) => resolve());
    });
    while (!signal.aborted) {
      const [served, rest] = [shared.waiting.splice(0), (shared.rest = new AbortController())];
      let error;
      try {
        data = await shared.load(signal, data);
      } catch (thrown) {
        if (!(thrown instanceof Failure)) reportError(thrown);
        if (FINAL_STATUSES.includes((error = thrown).status)) data = undefined;
      }
      if (!signal.aborted) setAnswer({ id, data, error });
      served.forEach((resolve) => resolve());
      await pause(LEAST_GAP_MS, signal);
      await pause(error && !FINAL_STATUSES.includes(error.status) ? POLL_MS : everyMs, rest.signal);
    }
  });
  return id !== null && answer.id === id ? { ...answer, reload } : { reload };
}
