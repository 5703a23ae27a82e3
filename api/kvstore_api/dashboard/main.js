// Polls the node, and redraws the page when its answer changes.

import { forgetToken, hasToken, request, setToken } from "./api.js";
import { drawTables, health, readCluster } from "./cluster.js";
import { byId } from "./elements.js";
import { drawFacts, list, startKeys } from "./keys.js";
import { drawRing } from "./ring.js";

const POLL_MS = 2000;

let cluster = null;
let drawn = "";
let choice = null;
let here = null; // this node's address, as its peers know it

function draw() {
  if (choice) drawFacts(choice, cluster?.nodes ?? []);
  if (!cluster) return;
  byId("overview").hidden = false;
  byId("identity").textContent = `cluster ${cluster.cluster_id.slice(0, 8)}, seen from ${here}`;
  drawTables(cluster, choice?.key);
  drawRing(cluster, choice);
}

function report([tone, words], trouble = "") {
  byId("health").className = `pill ${tone}`;
  byId("health").textContent = words;
  byId("trouble").textContent = trouble;
  byId("trouble").hidden = !trouble;
  byId("overview").classList.toggle("stale", Boolean(trouble));
}

function admit(admitted) {
  if (admitted && byId("main").hidden) list();
  byId("main").hidden = !admitted;
  byId("sign-in").hidden = admitted;
  byId("forget").hidden = !hasToken();
}

async function refresh() {
  try {
    here ??= (await request("status")).address;
    const answer = await request("cluster");
    if (JSON.stringify(answer) !== drawn) {
      cluster = readCluster(answer, cluster);
      draw();
      drawn = JSON.stringify(answer);
    }
    report(health(cluster));
    admit(true);
  } catch (error) {
    if (error.status === 401) {
      report(["busy", "Signed out"], hasToken() ? error.message : "");
      forgetToken();
    } else if (error.status === 403) {
      report(["busy", "Keys only"], `This token may not see the cluster: ${error.message}`);
    } else {
      report(["bad", "No view"], `${error.message}${cluster ? " What follows is its last view." : ""}`);
    }
    admit(error.status !== 401);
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

startKeys((chosen) => {
  choice = { ...chosen, hops: chosen.place.route ? [here ?? location.host, ...chosen.place.route] : [] };
  draw();
});
poll();
