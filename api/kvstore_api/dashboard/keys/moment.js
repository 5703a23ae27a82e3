// Chooses the moment at which keys are read.

import { go } from "../links.js";
import { html, submitting, useLayoutEffect, useRef } from "../ui.js";
import { dateAndTime, duration, secondsOf } from "../words.js";

const isVersion = (at) => /^\d+$/.test(at);

/** The local time that `at` names, or nothing if it names none. */
function localTime(at) {
  const seconds = isVersion(at) ? secondsOf(Number(at)) : Date.parse(at) / 1000;
  return seconds >= 0 && seconds < 1e11 ? dateAndTime(seconds) : "";
}

export const nameOf = (at) => (isVersion(at) ? `version ${at}` : localTime(at) || at);

export function Moment({ place, cluster }) {
  const { at } = place;
  const input = useRef();
  useLayoutEffect(() => {
    input.current.value = at ? localTime(at).replace(" ", "T") : "";
  }, [at]);
  const travel = () => go({ ...place, at: new Date(input.current.value).toISOString().replace(".000", ""), isNew: false });
  const reach = cluster?.health === "unavailable" ? "Keys without a majority have no readable past."
    : cluster?.past_seconds == null ? "Read the keys as they were." : `All keys can be read ${duration(cluster.past_seconds)} back.`;
  return html`
    <form id="moment" class="card controls ${at ? "past" : ""}" data-home tabindex="-1" onSubmit=${submitting(travel)}>
      <label for="at">As of</label>
      <input id="at" ref=${input} type="datetime-local" step="1" max="9999-12-31T23:59:59" required data-first />
      <button id="travel">Show</button>
      ${at && html`<button id="now" type="button" class="primary" onClick=${() => go({ ...place, at: null })}>Back to now</button>`}
      <span id="moment-note">
        ${at ? `This is the past, as of ${nameOf(at)}. ` : ""}
        <span class="quiet">${reach}</span>
      </span>
    </form>`;
}
