// What the URL says, as a *place*. #/ is the cluster, #/usage?prefix=P the sizes under a prefix, and #/keys takes:
//
//   prefix=P   the listing; by default the key's folder      key=K     the open key
//   from=K     where its page begins                         new       a key is being made
//   flat       it is not folded at slashes                   history   the key's changes are shown
//   at=T       a time or a version, at which both are read

import { forUrl, fromUrl } from "./bytes.js";
import { useLayoutEffect, useState } from "./ui.js";

const PATHS = { cluster: "#/", keys: "#/keys", usage: "#/usage" };

export const folderOf = (key) => key.slice(0, key.lastIndexOf("/") + 1);
export const parentOf = (prefix) => prefix.replace(/[^/]*\/?$/, "");

export function here() {
  const [, path, query] = location.hash.match(/^([^?]*)\??(.*)$/s);
  const given = new Map(query.split("&").map((part) => part.match(/^([^=]*)=?(.*)$/s).slice(1).map(fromUrl)));
  const key = (!given.has("new") && given.get("key")) || null;
  return {
    view: Object.keys(PATHS).find((view) => PATHS[view] === path) ?? "cluster",
    prefix: given.get("prefix") ?? folderOf(key ?? ""),
    key,
    from: given.get("from") || null,
    at: (!given.has("new") && given.get("at")) || null,
    isFlat: given.has("flat"),
    isNew: given.has("new"),
    withHistory: given.has("history"),
  };
}

export function linkTo({ view, key, prefix = folderOf(key ?? ""), from, at, isFlat, isNew, withHistory }) {
  const named = (name, bytes) => `${name}=${forUrl(bytes).replaceAll("%2f", "/").replaceAll("%3a", ":")}`;
  const parts = [
    prefix !== folderOf(key ?? "") && named("prefix", prefix),
    from && named("from", from),
    isFlat && "flat",
    key && named("key", key),
    isNew && "new",
    withHistory && "history",
    at && named("at", at),
  ];
  return [PATHS[view], parts.filter(Boolean).join("&")].filter(Boolean).join("?");
}

export function go(place) {
  location.hash = linkTo(place);
}

/** As `go`, but Back will not come here again. */
export function replace(place) {
  history.replaceState(null, "", linkTo(place));
  dispatchEvent(new Event("hashchange"));
}

let guard = null;

/** While there is a `question`, it is asked before the page goes to a place for which `stays` is false, or is closed. */
export function useGuard(question, stays) {
  useLayoutEffect(() => {
    if (!question) return;
    const warn = (event) => event.preventDefault();
    guard = { question, stays };
    addEventListener("beforeunload", warn);
    return () => {
      guard = null;
      removeEventListener("beforeunload", warn);
    };
  });
}

export const mayLeave = (place) => !guard || (place && guard.stays(place)) || confirm(guard.question);

export function usePlace() {
  const [place, setPlace] = useState(here);
  useLayoutEffect(() => {
    let shown = location.hash;
    const follow = () => {
      if (location.hash === shown) return;
      if (!mayLeave(here())) return history.pushState(null, "", shown || "#/");
      shown = location.hash;
      setPlace(here());
    };
    addEventListener("hashchange", follow);
    return () => removeEventListener("hashchange", follow);
  }, []);
  return place;
}
