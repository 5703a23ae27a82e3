// What the URL says: #/ is the cluster, #/keys?prefix=P a listing, and #/keys?key=K one key beside its folder.

import { forUrl, fromUrl } from "./bytes.js";

export const folderOf = (key) => key.slice(0, key.lastIndexOf("/") + 1);

export function here() {
  const [, path, query] = location.hash.match(/^#?([^?]*)\??(.*)$/s);
  const given = (name) => query.match(new RegExp(`(?:^|&)${name}=([^&]*)`))?.[1];
  const key = given("key") ? fromUrl(given("key")) : null;
  const prefix = given("prefix") === undefined ? folderOf(key ?? "") : fromUrl(given("prefix"));
  return { ofKeys: path === "/keys", prefix, key };
}

export function linkTo(prefix, key = null) {
  const readable = (bytes) => forUrl(bytes).replaceAll("%2f", "/");
  const parts = [prefix !== folderOf(key ?? "") && `prefix=${readable(prefix)}`, key && `key=${readable(key)}`];
  return ["#/keys", parts.filter(Boolean).join("&")].filter(Boolean).join("?");
}

/** Goes there, and shows it anew if the page is there already. */
export function go(prefix, key) {
  if (location.hash === linkTo(prefix, key)) dispatchEvent(new Event("hashchange"));
  else location.hash = linkTo(prefix, key);
}
