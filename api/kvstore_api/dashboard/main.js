// The dashboard. The page is a function of three things, and no part draws by hand:
//
//   the URL           links.js    which view, prefix, page, key and moment
//   the node's word   queries.js  each answer belongs to its question, and is asked for again and again
//   what is typed     the component that shows it
//
// All but the URL lives under one `Workspace`, which belongs to one token and goes when that does.

import { forgetToken, hasToken, request, setToken, whenRefused } from "./api.js";
import { keepFocus } from "./focus.js";
import { Header, Status } from "./frame.js";
import { isAnyInDoubt } from "./keys/writes.js";
import { here, replace } from "./links.js";
import { POLL_MS, useQuery } from "./queries.js";
import { Rights } from "./rights.js";
import { html, render, submitting, useLayoutEffect, useRef, useState } from "./ui.js";
import { Workspace } from "./workspace.js";

function App() {
  const [{ tries, refusal }, setEntry] = useState({ tries: 0, refusal: null });
  const wasIn = useRef(false);
  const token = useQuery(refusal === null ? tries : null, async (signal) => {
    const answer = await request("token", { signal });
    if (wasIn.current) leaveWhatIsBeyond(new Rights(answer));
    wasIn.current = false;
    return answer;
  }, { everyMs: POLL_MS });

  useLayoutEffect(() => whenRefused((error) => {
    const doubt = isAnyInDoubt() ? " A change was under way, and may or may not have been made." : "";
    wasIn.current ||= Boolean(token.data);
    setEntry({ tries, refusal: hasToken() ? error.message + doubt : "" });
    forgetToken();
  }));

  const signIn = (secret) => {
    setToken(secret);
    setEntry({ tries: tries + 1, refusal: null });
  };
  const signOut = () => {
    forgetToken();
    wasIn.current = true;
    setEntry({ tries, refusal: "" });
  };

  if (token.data) {
    const { name, grants } = token.data;
    return html`<${Workspace} key=${JSON.stringify([tries, name, grants])} token=${token} signOut=${hasToken() && signOut} />`;
  }
  const health = refusal !== null ? ["busy", "Signed out"] : token.error ? ["bad", "No view"] : ["", "Connecting"];
  return html`
    <${Header} health=${health} />
    <main data-home tabindex="-1">
      ${refusal === null
        ? html`<${Status} tone=${health[0]} trouble=${token.error?.message} />`
        : html`<${SignIn} refusal=${refusal} signIn=${signIn} />`}
    </main>`;
}

/** The URL may still name a key of the user before. */
function leaveWhatIsBeyond(rights) {
  const { view, prefix, key } = here();
  if (!rights.reads(prefix) || (key !== null && !rights.reads(key))) replace({ view });
}

function SignIn({ refusal, signIn }) {
  const input = useRef();
  useLayoutEffect(() => input.current.focus(), []);
  return html`
    <form id="sign-in" class="card" onSubmit=${submitting(() => signIn(input.current.value.trim()))}>
      <h2>This cluster needs a token</h2>
      <p class="quiet">It is kept in this tab alone, and sent only to this node.</p>
      <div class="controls">
        <input id="token" ref=${input} type="password" aria-label="Token" autocomplete="off" required />
        <button class="primary">Sign in</button>
      </div>
      ${refusal && html`<p id="refusal" class="notice bad" role="alert">${refusal}</p>`}
    </form>`;
}

keepFocus(document.getElementById("page"));
render(html`<${App} />`, document.getElementById("page"));
