// Sees a write through to a known outcome.
//
// Each has an Idempotency-Key, so it can be sent again until the cluster answers for it: it is applied once, and a
// repeat gets the first answer. Once a try is in doubt, a later refusal proves nothing, unless it is that answer.

import { Failure, operate } from "../api.js";
import { POLL_MS, pause } from "../queries.js";
import { html, useLayoutEffect, useRef, useState } from "../ui.js";

/** Nodes remember an answer for five minutes. */
const REPEAT_FOR_MS = 4 * 60000;

const underWay = new Set();

export const isAnyInDoubt = () => [...underWay].some((write) => write.inDoubt);

function newWrite(operation) {
  // The steady clock may stand still while the machine sleeps, and the other may be set back.
  const [wall, steady] = [Date.now(), performance.now()];
  const mayRepeat = () => Math.max(Date.now() - wall, performance.now() - steady) < REPEAT_FOR_MS;
  return { operation, id: crypto.getRandomValues(new Uint32Array(4)).join("-"), inDoubt: false, mayRepeat };
}

/** `{ end, error }`, where the end is "done", "conflict", "refused" or "unknown". */
async function send(write, signal, onDoubt) {
  for (let error; ; ) {
    try {
      await operate(write.operation, { signal, headers: { "Idempotency-Key": write.id } });
      return { end: "done" };
    } catch (thrown) {
      if (!(thrown instanceof Failure)) throw thrown;
      if (!signal.aborted) error = thrown;
      if (thrown.code === "condition_failed") return { end: "conflict" };
      write.inDoubt ||= thrown.code ? [500, 504].includes(thrown.status) : thrown.status === 0 || thrown.status >= 500;
      if (!write.inDoubt) return { end: "refused", error };
      if ([400, 401, 403].includes(thrown.status)) return { end: "unknown", error };
    }
    if (!signal.aborted) onDoubt();
    await pause(POLL_MS / 2, signal);
    if (signal.aborted || !write.mayRepeat()) return { end: "unknown", error };
  }
}

/**
 * One write at a time, and what the user is told of it. `write(operation, words, onDone)` tells of its end only
 * after `settle()` has read its effect. `words` has `doing`, `done`, `nothing` and `conflict`.
 */
export function useWriter(settle, greeting = null) {
  const [outcome, setOutcome] = useState(greeting);
  const own = useRef({ stop: null, unknown: null }).current;
  useLayoutEffect(() => () => own.stop?.abort(), []);

  async function write(operation, words, onDone) {
    if (own.stop) return;
    const stop = (own.stop = new AbortController());
    // If the user tries the same again, it is the same write. A new one would take the first for somebody else's.
    const earlier = own.unknown;
    const isRepeat = earlier?.mayRepeat() && JSON.stringify(earlier.operation) === JSON.stringify(operation);
    const attempt = isRepeat ? earlier : newWrite(operation);
    const onDoubt = () =>
      setOutcome({ isPending: true, tone: "busy", text: `${words.doing} There was no clear answer, so the page is finding out.`, stop: () => stop.abort() });
    setOutcome({ isPending: true, tone: "", text: words.doing });
    underWay.add(attempt);
    const { end, error } = await send(attempt, stop.signal, onDoubt).finally(() => underWay.delete(attempt));
    if (end === "done" || end === "conflict") await settle();
    [own.stop, own.unknown] = [null, end === "unknown" ? attempt : end === "done" || isRepeat ? null : earlier];
    const caveat = earlier && !isRepeat ? " Your earlier try may have been applied." : "";
    const text = {
      done: words.done,
      conflict: `${words.nothing}: ${words.conflict}${caveat}`,
      refused: `${words.nothing}. ${error?.message}${caveat}`,
      unknown: "It may or may not have been done, and may still be. Try the same again to find out.",
    }[end];
    setOutcome({ tone: end === "done" ? "good" : "bad", text });
    if (end === "done") onDone?.();
  }

  return { write, outcome, isPending: Boolean(outcome?.isPending), tell: (text) => setOutcome(text ? { tone: "bad", text } : null) };
}

export function Outcome({ outcome }) {
  const box = useRef();
  useLayoutEffect(() => {
    if (outcome) box.current.scrollIntoView({ block: "nearest" });
  }, [outcome?.text, outcome?.isPending || outcome]);
  return html`
    <div id="outcome" ref=${box} class=${outcome ? `notice ${outcome.tone}` : ""} role="status">
      ${outcome?.text}${outcome?.stop && html` <button id="stop-waiting" type="button" onClick=${outcome.stop}>Stop waiting</button>`}
    </div>`;
}
