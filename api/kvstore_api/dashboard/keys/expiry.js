// The field for a key's expiry. A choice is `{ mode, amount, unit }`, and its mode is "keep", "never" or "after".

import { html } from "../ui.js";
import { secondsOf, time } from "../words.js";

const UNITS = { seconds: 1, minutes: 60, hours: 3600, days: 86400 };

export const KEEP = { mode: "keep", amount: "", unit: "minutes" };
export const NEVER = { ...KEEP, mode: "never" };

/** The ttl that an item or a change had when it was written. If that cannot be told, the user must give one. */
export function ttlOf({ version, expiresAt }) {
  const seconds = expiresAt - secondsOf(version);
  const whole = Math.max(1, Math.round(seconds));
  const unit = Object.keys(UNITS).findLast((unit) => whole % UNITS[unit] === 0);
  return { mode: "after", amount: seconds > 0 ? String(whole / UNITS[unit]) : "", unit };
}

/** The fields of a put over `seen`. One that replaces a deadline is conditional on it, since a touch leaves the version. */
export function expiryFields({ mode, amount, unit }, seen) {
  if (mode === "keep") return { keep_ttl: true };
  return { ...(seen.version > 0 && { if_expires_at: seen.expiresAt }), ...(mode === "after" && { ttl: Number(amount) * UNITS[unit] }) };
}

/** `item` is the key as it is now. */
export function Expiry({ choice, item, onChange }) {
  const set = (name) => (event) => onChange({ ...choice, [name]: event.target.value });
  return html`
    <div class="controls">
      <label for="expiry">Expires</label>
      <select id="expiry" value=${choice.mode} onChange=${set("mode")}>
        ${item.version > 0 && html`<option key="keep" value="keep">as it does now: ${item.expiresAt ? time(item.expiresAt) : "never"}</option>`}
        <option key="never" value="never">never</option>
        <option key="after" value="after">after</option>
      </select>
      ${choice.mode === "after" && html`
        <input id="ttl" type="number" min="0.001" step="any" required aria-label="Time to live" value=${choice.amount} onInput=${set("amount")} />
        <select id="ttl-unit" aria-label="Unit" value=${choice.unit} onChange=${set("unit")}>
          ${Object.keys(UNITS).map((unit) => html`<option value=${unit}>${unit}</option>`)}
        </select>`}
    </div>`;
}
