// How a value is shown, and how it goes into a text area and comes back with no byte changed.

import { fromText, hexDump, parse, show, toText } from "../bytes.js";

const PREVIEW_CHARACTERS = 65536;
const DEEPEST_INDENT = 24;

/** Lays JSON out token by token, since parsing it would round its numbers. Null if it is no object or array. */
export function laidOut(text) {
  try {
    if (!/^\s*[[{]/.test(text) || text.length > 4 * PREVIEW_CHARACTERS) return null;
    JSON.parse(text);
  } catch {
    return null;
  }
  let depth = 0;
  const line = () => `\n${"  ".repeat(Math.min(depth, DEEPEST_INDENT))}`;
  return text.replace(/"[^"\\]*(?:\\.[^"\\]*)*"|\[\s*\]|\{\s*\}|[[\]{},:]|\s+/g, (token) => {
    if (token[0] === '"') return token;
    if (token === "{" || token === "[") return ++depth, token + line();
    if (token === "}" || token === "]") return --depth, line() + token;
    return { ",": `,${line()}`, ":": ": " }[token] ?? token.replace(/\s/g, "");
  });
}

export function preview(bytes, asStored, isWhole) {
  const text = toText(bytes);
  const readable = text !== null && !/[\0-\x08\x0e-\x1f]/.test(text);
  const json = readable ? laidOut(text) : null;
  const [all, limit] = readable ? [(!asStored && json) || text, PREVIEW_CHARACTERS] : [bytes, PREVIEW_CHARACTERS / 16];
  const isCut = !isWhole && all.length > limit;
  const part = isCut ? all.slice(0, limit) : all;
  return { text: (readable ? part : hexDump(part)) + (isCut ? "\n…" : ""), isJson: json !== null, isCut };
}

/** A text area turns CR into LF and cannot hold every byte, so such values are edited with escapes. */
export function toDraft(bytes) {
  const text = toText(bytes);
  const escaped = text === null || /[\0-\x08\x0b-\x1f\x7f]/.test(text);
  return { escaped, text: escaped ? bytes.split("\n").map(show).join("\n") : text };
}

export const fromDraft = (text, escaped) => (escaped ? parse(text) : fromText(text));
