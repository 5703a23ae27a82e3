// Where a key lives, and how a lookup finds it.

import { holds } from "../cluster/model.js";
import { Badge, Term } from "../elements.js";
import { html } from "../ui.js";

/**
 * A lookup's replicas and leader are hints, which may outlive a node. So the `cluster` view goes before them, if the
 * token has one. Without it, no leader is named while the key is not `isServed`.
 */
export function Whereabouts({ name, cluster, located: { data, error }, hops, isServed }) {
  const slice = cluster?.slices.find((slice) => holds(slice, name));
  const [replicas, leader] = slice
    ? [slice.voters.map((node) => node?.address ?? "unknown node"), slice.leader?.address]
    : [error ? null : data?.replicas, isServed && data?.leader];
  const chip = (address, isReplica) => {
    const node = cluster?.nodes.find((other) => other.address === address);
    const role = !isReplica ? "" : node?.state === "down" ? "down" : address === leader ? "leader" : "";
    return html`
      <span key=${address} class="chip ${role}">
        ${node && html`<${Badge} node=${node} role=${role === "leader" ? role : ""} />`}${address}${role && html`<span class="quiet"> ${role}</span>`}
      </span>`;
  };
  const route = hops.map((address, index) => html`${index > 0 && html`<span class="quiet">→</span>`}${chip(address)}`);
  return html`
    ${replicas && html`<${Term} name="Replicas" id="replicas">${replicas.map((address) => chip(address, true))}<//>`}
    ${(data || error) && html`<${Term} name="Route" id="route">${error?.message ?? route}<//>`}`;
}
