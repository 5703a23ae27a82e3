// The table of nodes.

import { Badge, Bar, Scroll } from "../elements.js";
import { html } from "../ui.js";
import { counted, size, time, whole } from "../words.js";

export function Nodes({ nodes, lost }) {
  const zones = new Set(nodes.map((node) => node.zone).filter(Boolean)).size;
  return html`
    <section class="card wide">
      <h2>Nodes <small>${zones ? `in ${counted(zones, "zone")}` : ""}</small></h2>
      <${Scroll} label="Nodes">
        <table class=${zones ? "zoned" : ""}>
          <thead><tr>
            <th>Node</th><th>State</th><th class="zone">Zone</th><th class="minor">Version</th>
            <th class="number minor">Keys</th><th class="number minor">Stored</th><th class="minor">Disk used</th><th class="number">Room</th>
          </tr></thead>
          <tbody id="nodes">${nodes.map(nodeRow)}${lost.map(lostRow)}</tbody>
        </table>
      <//>
    </section>`;
}

function nodeRow(node) {
  const { state, disk } = node;
  const notes = [(node.weight ?? 1) !== 1 && `weight ${node.weight}`, node.mirrors?.length && "mirror"].filter(Boolean);
  const used = disk ? Math.min(1, disk.used_bytes / (disk.capacity_bytes || 1)) : 0;
  const room = !disk ? "–" : disk.full ? html`<span class="state bad">full</span>` : size(Math.max(0, disk.capacity_bytes - disk.used_bytes));
  return html`
    <tr key=${node.id} title="id ${node.id}">
      <td><${Badge} node=${node} /> ${node.address} <span class="quiet">${notes.join(", ")}</span></td>
      <td><span class="state ${{ up: "good", down: "bad" }[state] ?? "busy"}">${state}</span></td>
      <td class="zone">${node.zone ?? "–"}</td>
      <td class="minor">${node.version ?? "–"}</td>
      <td class="number minor">${state === "down" ? "–" : whole(node.keys)}</td>
      <td class="number minor">${state === "down" ? "–" : size(node.bytes)}</td>
      <td class="load minor">${disk
        ? html`<${Bar} share=${used} title="${Math.round(100 * used)}% used" colour=${used > 0.8 ? "var(--bad)" : node.colour} />`
        : "–"}</td>
      <td class="number">${room}</td>
    </tr>`;
}

const lostRow = (node) => html`
  <tr key=${node.id} title="id ${node.id}">
    <td><${Badge} node=${node} /> ${node.address}</td>
    <td><span class="state bad">lost</span></td>
    <td class="quiet" colspan="6">replaced at ${time(node.replaced_at)}</td>
  </tr>`;
