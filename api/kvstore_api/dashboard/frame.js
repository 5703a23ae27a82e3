// The top of every view. It has one height whatever it says, so that bad news moves nothing under the pointer.

import { html, useLayoutEffect, useRef, useState } from "./ui.js";

const MOST_OTHERS = 5;

export const Header = ({ health: [tone, words], tabs = [], view, signOut }) => html`
  <header>
    <img src="static/icon.svg" alt="" width="26" height="26" />
    <h1>kvstore</h1>
    <span id="health" class="pill ${tone}" role="status" title=${words}>${words}</span>
    ${tabs.length > 0 && html`
      <nav aria-label="Views">
        ${tabs.map((tab) => html`
          <a key=${tab.view} id="${tab.view}-tab" href=${tab.href} aria-current=${tab.view === view ? "page" : null}>${tab.name}</a>`)}
      </nav>`}
    ${signOut && html`<button id="forget" type="button" onClick=${signOut}>Forget token</button>`}
  </header>`;

/** Says why there is no view, or else the cluster's notes, or else what the page is `about`. */
export function Status({ tone, trouble, notes = [], about, others = [] }) {
  const text = useRef();
  const [isOpen, setOpen] = useState(false);
  const [isCut, setCut] = useState(false);
  useLayoutEffect(() => {
    const measure = () => isOpen || setCut(text.current.scrollHeight > text.current.clientHeight + 1);
    measure();
    addEventListener("resize", measure);
    return () => removeEventListener("resize", measure);
  });
  const link = (address, index) => html`${index ? ", " : ""}<a href="${location.protocol}//${address}/${location.hash}">${address}</a>`;
  return html`
    <div id="status" class="notice ${tone === "good" ? "" : tone} ${isOpen ? "open" : ""}">
      <div ref=${text}>
        ${trouble
          ? html`<p key="trouble" id="trouble" role="alert">${trouble}${others.length > 0 && html` Try ${others.slice(0, MOST_OTHERS).map(link)}.`}</p>`
          : notes.length
            ? html`<ul id="notes">${notes.map((note) => html`<li>${note} </li>`)}</ul>`
            : html`<p key="about" id="identity">${about}</p>`}
      </div>
      ${(isCut || isOpen) && html`
        <button type="button" aria-expanded=${isOpen} onClick=${() => setOpen(!isOpen)}>${isOpen ? "Less" : "More"}</button>`}
    </div>`;
}
