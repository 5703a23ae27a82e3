// The form for a value and its expiry. Every save names the item that the user saw.

import { historyOf } from "../api.js";
import { useGuard } from "../links.js";
import { useQuery } from "../queries.js";
import { html, submitting, useLayoutEffect, useMemo, useRef, useState } from "../ui.js";
import { time } from "../words.js";
import { Difference } from "./difference.js";
import { Expiry, KEEP, NEVER, expiryFields, ttlOf } from "./expiry.js";
import { itemOf } from "./items.js";
import { Value } from "./value.js";
import { fromDraft, laidOut, toDraft } from "./values.js";

const DISCARD = "Discard what you have typed?";

/** Why a key that was `base` is absent, as `{ words, last }`, where `last` has its deadline. Null until that is known. */
function useEnd(key, base, isGone) {
  const past = useQuery(isGone ? key : null, (signal) => historyOf(key, { limit: 2 }, signal));
  if (!isGone || !(past.data || past.error)) return null;
  const [end, before] = past.data?.changes ?? [];
  if (end?.type !== "delete") return { words: `This key is gone.${base.expiresAt ? ` It was due to expire at ${time(base.expiresAt)}.` : ""}`, last: base };
  const last = before ? itemOf(before) : base;
  if (end.expired) return { words: `This key expired${last.expiresAt ? ` at ${time(last.expiresAt)}` : ""} while you were editing it.`, last };
  return { words: `This key was deleted${end.by ? ` by ${end.by}` : ""} while you were editing it.`, last };
}

/**
 * `base` is the item with which the edit began, and `item` the present one. `source` is an old one to restore.
 * `save(fields)` makes the put. A new key has no `name`, and gives the field for one as `children`.
 */
export function Editor({ name, base, item, source, isPending, isTouched, stays, save, close, children }) {
  const first = useMemo(() => toDraft((source ?? base).value ?? ""), []);
  const [text, setText] = useState(first.text);
  const [chosen, choose] = useState(null);
  const form = useRef();
  useLayoutEffect(() => {
    form.current.querySelector("input, textarea").focus();
  }, []);

  // While a save is under way, a change may be that very save, so the form stays as it was.
  const seen = useRef();
  if (!isPending) seen.current = item;
  const now = seen.current ?? item;
  const isGone = base.version > 0 && !now.version;
  const end = useEnd(name, base, isGone);
  const model = end?.last ?? source ?? base;
  const usual = now.version ? KEEP : model.expiresAt ? ttlOf(model) : NEVER;
  const expiry = chosen && (now.version || chosen.mode !== "keep") ? chosen : usual;
  const isOvertaken = now.version !== base.version || (expiry.mode !== "keep" && now.expiresAt !== base.expiresAt);
  const value = () => fromDraft(text, first.escaped);

  const isDirty = text !== first.text || chosen !== null || isTouched;
  useGuard(isPending ? "Your change may or may not have been saved yet. Leave it?" : isDirty && DISCARD, stays);

  const saveOver = (seen) => {
    if (isPending || !form.current.reportValidity()) return;
    if (laidOut(first.text) !== null && laidOut(text) === null && !confirm("This value was JSON, and is not any more. Save it?")) return;
    save({ value_base64: btoa(value()), if_version: seen.version, ...expiryFields(expiry, seen) });
  };
  const news = isGone ? end?.words ?? "This key is gone."
    : now.version === base.version ? "Its expiry has changed while you edit."
    : now.value === value() ? "This key has changed while you edit, and now holds this very text." : "This key has changed while you edit.";
  return html`
    <form id="editor" ref=${form} onSubmit=${submitting(() => saveOver(base))}>
      ${children}
      ${source && html`
        <p id="restoring">Restoring version ${source.version}${source.expiresAt ? `, which was to expire at ${time(source.expiresAt)}` : ""}.</p>
        ${now.version > 0 && html`<${Difference} id="restore-difference" before=${now.value} after=${value()} />`}`}
      ${isOvertaken && html`<p id="overtaken" class="notice busy" role="status">${news}</p>`}
      ${isOvertaken && now.version > 0 && now.version !== base.version && !source && html`<${Value} bytes=${now.value} />`}
      <textarea id="draft" aria-label="Value" rows="10" spellcheck=${false} autocapitalize="off" readonly=${isPending}
        value=${text} onInput=${(event) => setText(event.target.value)} />
      ${first.escaped && html`<p class="quiet">Write any byte as \\xNN, and a backslash as \\\\.</p>`}
      <${Expiry} choice=${expiry} item=${now} onChange=${(choice) => isPending || choose(choice)} />
      <div class="controls" data-home tabindex="-1">
        <button id="save" class="primary" aria-disabled=${isPending} data-first>${source ? "Restore" : "Save"}</button>
        ${isOvertaken && (!isGone || end) && html`
          <button id="overwrite" type="button" aria-disabled=${isPending} onClick=${() => saveOver(now)}>
            ${isGone ? "Create it again" : "Save over that version"}
          </button>`}
        <button id="cancel" type="button" aria-disabled=${isPending} onClick=${() => isPending || (isDirty && !confirm(DISCARD)) || close()}>Cancel</button>
      </div>
    </form>`;
}
