// The one door to Preact. Strings in a template only ever become text or attributes, so no key or value can become markup.

import htm from "./vendor/htm.js";
import { h } from "./vendor/preact.js";

export { createContext, render } from "./vendor/preact.js";
export { useContext, useLayoutEffect, useMemo, useRef, useState } from "./vendor/hooks.js";

export const html = htm.bind(h);

/** A form's handler that keeps the browser on the page. */
export const submitting = (action) => (event) => {
  event.preventDefault();
  action();
};
