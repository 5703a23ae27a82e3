// All that one token sees: the frame, and the view that the URL names.

import { locate } from "./api.js";
import { health, isLive, useCluster } from "./cluster/model.js";
import { Overview } from "./cluster/overview.js";
import { Header, Status } from "./frame.js";
import { Explorer } from "./keys/explorer.js";
import { linkTo, mayLeave, usePlace } from "./links.js";
import { POLL_MS, Shown, useQuery } from "./queries.js";
import { Rights } from "./rights.js";
import { html, useMemo, useRef } from "./ui.js";
import { Usage } from "./usage.js";

export function Workspace({ token, signOut }) {
  const rights = useMemo(() => new Rights(token.data), []);
  const place = usePlace();
  const view = place.view === "cluster" && !rights.seesCluster ? "keys" : place.view;
  // The keys stay as they are while another view is shown, so that a draft does too, and the ring has the open key.
  const inKeys = useRef(null);
  if (view === "keys") inKeys.current = { ...place, view };
  const key = inKeys.current?.key ?? null;

  const { data: cluster, error } = useCluster(rights.seesCluster);
  const located = useQuery(key, (signal) => locate(key, signal), { everyMs: POLL_MS, paused: view === "usage" });
  // A token with prefixes can learn of other nodes only as the replicas of its keys.
  const own = useQuery(rights.seesCluster ? null : "own", (signal) => locate(rights.prefixes[0], signal), { everyMs: 30 * POLL_MS });
  const address = cluster?.address ?? location.host;
  const others = cluster?.nodes.toSorted((a, b) => isLive(b) - isLive(a)).map((node) => node.address) ?? own.data?.replicas ?? [];

  const trouble = token.error ?? error;
  const [tone, words] = trouble ? ["bad", "No view"] : cluster ? health(cluster) : ["", rights.seesCluster ? "Connecting" : "Keys only"];
  const tabs = [
    rights.seesCluster && { view: "cluster", name: "Cluster", href: linkTo({ view: "cluster" }) },
    { view: "keys", name: "Keys", href: linkTo(inKeys.current ?? { view: "keys" }) },
    { view: "usage", name: "Usage", href: linkTo({ view: "usage" }) },
  ].filter(Boolean);
  const about = [cluster && `Cluster ${cluster.cluster_id.slice(0, 8)}, seen from ${address}.`, token.data.name && `Signed in as ${token.data.name}.`];
  const choice = key === null ? null : { key, hops: located.data && !located.error ? [address, ...located.data.route] : [] };

  return html`
    <${Header} health=${[tone, words]} tabs=${tabs} view=${view} signOut=${signOut && (() => mayLeave() && signOut())} />
    <main id="main" data-home tabindex="-1">
      <${Status} tone=${tone} about=${about.filter(Boolean).join(" ")} notes=${cluster?.notes}
        trouble=${trouble && `${trouble.message}${cluster ? " What follows is its last view." : ""}`}
        others=${others.filter((other) => other !== address)} />
      ${view === "cluster" && cluster && html`<${Overview} cluster=${cluster} choice=${choice} stale=${Boolean(trouble)} named=${token.data.name} />`}
      ${view === "usage" && html`<${Usage} prefix=${place.prefix} rights=${rights} />`}
      ${inKeys.current && html`
        <${Shown.Provider} value=${view === "keys"}>
          <${Explorer} place=${inKeys.current} rights=${rights} cluster=${trouble ? null : cluster} located=${located} hops=${choice?.hops} />
        <//>`}
    </main>`;
}
