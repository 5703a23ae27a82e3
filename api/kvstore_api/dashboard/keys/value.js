// Shows a value. Of a long one it shows the beginning, until the user asks for all.

import { html, useMemo, useState } from "../ui.js";
import { size } from "../words.js";
import { preview } from "./values.js";

export function Value({ bytes }) {
  const [asStored, setAsStored] = useState(false);
  const [isWhole, setWhole] = useState(false);
  const { text, isJson, isCut } = useMemo(() => preview(bytes, asStored, isWhole), [bytes, asStored, isWhole]);
  return html`
    <div data-home tabindex="-1">
      <pre id="value" class="text" role="group" aria-label="Stored value" tabindex="0" data-first>${text}</pre>
      ${(isJson || isCut) && html`
        <div class="controls">
          ${isJson && html`<label><input id="raw" type="checkbox" checked=${asStored} onChange=${() => setAsStored(!asStored)} /> As stored</label>`}
          ${isCut && html`<button id="show-all" type="button" onClick=${() => setWhole(true)}>Show all ${size(bytes.length)}</button>`}
        </div>`}
    </div>`;
}
