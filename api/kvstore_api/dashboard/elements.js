// Builds the page's elements. Strings only ever become text nodes, so no key or value can become markup.

export const byId = (id) => document.getElementById(id);

export const onSubmit = (id, action) =>
  byId(id).addEventListener("submit", (event) => {
    event.preventDefault();
    action();
  });

function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith("--")) element.style.setProperty(name, value);
    else element.setAttribute(name, value);
  }
  element.append(...children.flat().filter(Boolean));
  return element;
}

export const html = (tag, attributes = {}, ...children) => fill(document.createElement(tag), attributes, children);

export const svg = (tag, attributes = {}, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

export const term = (name, ...description) => html("div", {}, html("dt", {}, name), html("dd", {}, ...description));

/** A node's number in its colour. A node that the cluster view does not list is a question mark. */
export function badge(node, role = "") {
  const attributes = {
    class: `badge ${node?.state ?? "down"} ${role}`,
    title: [node?.address ?? "unknown node", role].filter(Boolean).join(", "),
    "--colour": node?.colour ?? "gray",
  };
  return html("span", attributes, String(node?.number ?? "?"));
}

export const whole = (number) => number.toLocaleString("en");
export const counted = (number, noun) => `${whole(number)} ${noun}${number === 1 ? "" : "s"}`;

export function size(bytes) {
  const power = Math.min(4, Math.floor(Math.log2(Math.max(bytes, 1)) / 10));
  return `${(bytes / 1024 ** power).toFixed(power ? 1 : 0)} ${["B", "KiB", "MiB", "GiB", "TiB"][power]}`;
}
