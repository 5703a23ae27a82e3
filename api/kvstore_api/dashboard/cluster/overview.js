// The view of the cluster: its figures, and where each card goes.

import { Term } from "../elements.js";
import { html } from "../ui.js";
import { duration, size, sum, whole } from "../words.js";
import { Events, Hot, Tokens } from "./activity.js";
import { Latency, Requests } from "./charts.js";
import { isLive } from "./model.js";
import { Nodes } from "./nodes.js";
import { Ring } from "./ring.js";
import { Copies, Slices } from "./slices.js";

/** `choice` is null, or the open key with the addresses along its lookup. `named` is whether clients have tokens. */
export const Overview = ({ cluster, choice, stale, named }) => html`
  <div id="overview" class=${stale ? "stale" : ""}>
    <${Figures} ...${cluster} />
    <${Ring} cluster=${cluster} choice=${choice} />
    <${Requests} ...${cluster.activity} />
    <${Latency} ...${cluster.activity} />
    <${Nodes} ...${cluster} />
    <${Slices} ...${cluster} chosen=${choice?.key} />
    <${Copies} ...${cluster} />
    <${Events} events=${cluster.activity.events} known=${cluster.known} />
    <${Hot} hot=${cluster.activity.hot} />
    <${Tokens} tokens=${cluster.activity.tokens} named=${named} />
  </div>`;

function Figures({ nodes, slices, gaps, replicas, health, past_seconds }) {
  const live = nodes.filter(isLive);
  const atLeast = gaps.length ? "≥ " : "";
  const total = (name) => sum(slices.map((slice) => slice[name] ?? 0));
  const mean = sum(live.map((node) => node.load)) / live.filter((node) => node.weight !== 0).length;
  const skew = mean ? `${(Math.max(...live.map((node) => node.load)) / mean).toFixed(2)}×` : "–";
  const copies = gaps.length ? 0 : Math.min(...slices.map((slice) => slice.voters.filter(isLive).length));
  const [past, pastNote] = health === "unavailable" ? ["–", "unavailable"]
    : past_seconds == null ? ["–", "not kept yet"] : [duration(past_seconds), "back"];
  return html`
    <dl id="figures">
      <${Term} name="Nodes">${whole(live.length)} <small>of ${atLeast}${nodes.length} up</small><//>
      <${Term} name="Keys">${atLeast}${whole(total("keys"))}<//>
      <${Term} name="Data, in one copy">${atLeast}${size(total("bytes"))}<//>
      <${Term} name="Copies">${whole(copies)} <small>of ${replicas} wanted</small><//>
      <${Term} name="Heaviest node">${skew} <small>the mean</small><//>
      <${Term} name="The past reaches" id="past">${past} <small>${pastNote}</small><//>
    </dl>`;
}
