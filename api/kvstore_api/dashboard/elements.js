// Small parts that several views use.

import { parse, show } from "./bytes.js";
import { html, submitting, useLayoutEffect, useRef } from "./ui.js";

export const Term = ({ name, id, children }) => html`<div><dt>${name}</dt><dd id=${id}>${children}</dd></div>`;

/** A node's number in its colour. A node that the cluster view does not list is a question mark. */
export function Badge({ node, role = "" }) {
  const title = [node?.address ?? "unknown node", role, node?.state === "down" && "down"].filter(Boolean).join(", ");
  return html`
    <span class="badge ${node?.state ?? "down"} ${role}" role="img" aria-label=${title} title=${title}
      style=${{ "--colour": node?.colour ?? "gray" }}>${node?.number ?? "?"}</span>`;
}

export const Bar = ({ share, colour = "var(--accent)", title }) =>
  html`<div class="bar" title=${title} style=${{ "--colour": colour, "--share": String(Math.min(1, share || 0)) }} />`;

/** A box that may scroll, which a keyboard can then do too. */
export const Scroll = ({ label, children }) =>
  html`<div class="scroll" role="group" aria-label=${label} tabindex="0">${children}</div>`;

/** Why a query has no fresh answer, if it has none. */
export function Trouble({ of: { data, error }, id }) {
  const rest = data === undefined ? "" : " This is what was last read.";
  return error && html`<p id=${id} class="notice bad" role="status">${error.message}${rest}</p>`;
}

/** A field for a key or a prefix. It shows `bytes` whenever those change or it is `locked`, and otherwise what is typed. */
export function BytesForm({ id, label, bytes, onSubmit, required, locked, children }) {
  const input = useRef();
  useLayoutEffect(() => {
    input.current.value = show(bytes);
  }, [bytes, locked]);
  return html`
    <form class="controls" onSubmit=${submitting(() => onSubmit(parse(input.current.value)))}>
      <input id=${id} ref=${input} aria-label=${label} placeholder=${label} autocomplete="off" autocapitalize="off" spellcheck=${false} required=${required} readonly=${locked} />
      ${children}
    </form>`;
}
