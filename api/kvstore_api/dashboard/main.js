// Signs in, shows the view that the URL names, and polls the cluster.

import { drawActivity } from "./activity.js";
import { forgetToken, hasToken, request, rights, setToken } from "./api.js";
import { drawTables, health, readCluster } from "./cluster.js";
import { drawKey, isDirty, openKey, startEditor } from "./editor.js";
import { byId, html } from "./elements.js";
import { list, startKeys } from "./keys.js";
import { here } from "./links.js";
import { drawRing } from "./ring.js";

const POLL_MS = 2000;

let cluster = null;
let drawn = "";
let choice = null; // the open key, with its replicas and its lookup
let address = null; // this node's, as its peers know it
let shownUrl = location.hash;

function draw() {
  if (!cluster) return;
  byId("identity").textContent = `cluster ${cluster.cluster_id.slice(0, 8)}, seen from ${address}`;
  byId("ring-card").classList.toggle("with-key", Boolean(choice));
  drawTables(cluster, choice?.key);
  drawRing(cluster, choice);
  drawKey(cluster.nodes);
}

function showView() {
  const ofKeys = here().ofKeys || !rights.seesCluster;
  byId("overview").hidden = ofKeys || !cluster;
  byId("explorer").hidden = !ofKeys;
  byId("cluster-tab").hidden = !rights.seesCluster;
  byId("cluster-tab").ariaCurrent = ofKeys ? null : "page";
  byId("keys-tab").ariaCurrent = ofKeys ? "page" : null;
  return ofKeys;
}

function navigate() {
  if (showView()) {
    const { prefix, key } = here();
    if (isDirty() && key !== (choice?.key ?? null) && !confirm("Discard what you have typed?")) {
      return history.pushState(null, "", shownUrl);
    }
    byId("keys-tab").href = location.hash || "#/keys";
    list(prefix);
    openKey(key);
  }
  shownUrl = location.hash;
}

function report([tone, words], trouble = "", notes = []) {
  byId("health").className = `pill ${tone}`;
  byId("health").textContent = words;
  byId("trouble").textContent = trouble;
  byId("trouble").hidden = !trouble;
  byId("notes").className = `notice ${tone === "good" ? "" : tone}`;
  byId("notes").hidden = !notes.length;
  if (byId("notes").textContent !== notes.join("")) byId("notes").replaceChildren(...notes.map((note) => html("li", {}, note)));
  byId("overview").classList.toggle("stale", Boolean(trouble));
}

function admit(admitted) {
  const entering = admitted && byId("main").hidden;
  byId("main").hidden = byId("tabs").hidden = !admitted;
  byId("sign-in").hidden = admitted;
  byId("forget").hidden = !hasToken();
  if (entering) navigate();
}

async function refresh() {
  try {
    rights.set(await request("token"));
    admit(true);
    if (!rights.seesCluster) return report(["", "Keys only"]);
    address ??= (await request("status")).address;
    const { activity, ...view } = await request("cluster?activity=true");
    if (JSON.stringify(view) !== drawn) {
      cluster = readCluster(view, cluster);
      draw();
      drawn = JSON.stringify(view);
    }
    showView();
    drawActivity(activity, cluster.nodes);
    report(health(cluster), "", cluster.notes);
  } catch (error) {
    if (error.status === 401) {
      report(["busy", "Signed out"], hasToken() ? error.message : "");
      forgetToken();
      admit(false);
    } else {
      report(["bad", "No view"], `${error.message}${cluster ? " What follows is its last view." : ""}`);
    }
  }
}

async function poll() {
  if (!document.hidden && byId("sign-in").hidden) await refresh();
  setTimeout(poll, POLL_MS);
}

byId("sign-in").addEventListener("submit", (event) => {
  event.preventDefault();
  setToken(byId("token").value.trim());
  byId("token").value = "";
  refresh();
});

byId("forget").addEventListener("click", () => {
  forgetToken();
  location.reload();
});

addEventListener("hashchange", () => byId("main").hidden || navigate());
addEventListener("beforeunload", (event) => isDirty() && event.preventDefault());

startKeys();
startEditor((key, place) => {
  choice = key === null ? null : { key, hops: place?.route ? [address ?? location.host, ...place.route] : [] };
  draw();
  return choice?.hops;
}, () => list());
poll();
