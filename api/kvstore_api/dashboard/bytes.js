// Keys and values are any bytes. Here they are strings of one character a byte, which compare as keys do.

const strict = new TextDecoder("utf-8", { fatal: true, ignoreBOM: true });
const hex = (byte) => byte.charCodeAt(0).toString(16).padStart(2, "0");
const escaped = (bytes) => bytes.replace(/[^]/g, (byte) => `\\x${hex(byte)}`);

const toArray = (bytes) => Uint8Array.from(bytes, (byte) => byte.charCodeAt(0));

export const fromText = (text) => Array.from(new TextEncoder().encode(text), (n) => String.fromCharCode(n)).join("");

/** The text that the bytes spell, or null if they are not UTF-8. */
export function toText(bytes) {
  try {
    return strict.decode(toArray(bytes));
  } catch {
    return null;
  }
}

/** A field of an answer, whether it came as `name` or as `name_base64`. Null if it came as neither. */
export function field(object, name) {
  if (object[`${name}_base64`] != null) return atob(object[`${name}_base64`]);
  return object[name] == null ? null : fromText(object[name]);
}

/** One line in which every byte is visible, even a space at either end. `parse` undoes it. */
export function show(bytes) {
  const text = toText(bytes);
  const hidden = text === null ? /[^ -~]|\\/g : /(?! )[\p{C}\p{Z}\\]/gu;
  const line = (text ?? bytes).replace(hidden, (character) => {
    if (character === "\\") return "\\\\";
    return escaped(text === null ? character : fromText(character));
  });
  return line.replace(/^ | $/g, escaped);
}

export const parse = (typed) =>
  fromText(typed).replace(/\\\\|\\x([0-9a-f]{2})/gi, (_, digits) =>
    digits ? String.fromCharCode(parseInt(digits, 16)) : "\\");

export const forUrl = (bytes) => bytes.replace(/[^\w.~-]/g, (byte) => `%${hex(byte)}`);

/** A browser takes "." and ".." out of a path, however they are written. */
export const fitsPath = (key) => key !== "." && key !== "..";

export const fromUrl = (text) =>
  fromText(text).replace(/%([0-9a-f]{2})/gi, (_, digits) => String.fromCharCode(parseInt(digits, 16)));

export function hexDump(bytes) {
  const lines = bytes.match(/[^]{1,16}/g) ?? [];
  return lines.map((line) => `${[...line].map(hex).join(" ").padEnd(48)} ${line.replace(/[^ -~]/g, ".")}`).join("\n");
}
