// Requests to the node that served this page.

const TIMEOUT_MS = 15000;
const TOKEN = "kvstore-token";

export const hasToken = () => sessionStorage.getItem(TOKEN) !== null;
export const setToken = (token) => sessionStorage.setItem(TOKEN, token);
export const forgetToken = () => sessionStorage.removeItem(TOKEN);

const failure = (status, message) => Object.assign(new Error(message), { status });

/** The JSON answer to a GET, or to a POST of `body`. Throws an Error with `status`, 0 for no answer. */
export async function request(path, body) {
  const headers = new Headers(body ? { "Content-Type": "application/json" } : {});
  try {
    if (hasToken()) headers.set("Authorization", `Bearer ${sessionStorage.getItem(TOKEN)}`);
  } catch {
    throw failure(401, "That token has characters that no token can have.");
  }
  const response = await fetch(`v1/${path}`, {
    method: body ? "POST" : "GET",
    body: body && JSON.stringify(body),
    headers,
    cache: "no-store",
    signal: AbortSignal.timeout(TIMEOUT_MS),
  }).catch(() => {
    throw failure(0, "This node does not answer.");
  });
  const answer = await response.json().catch(() => null);
  if (response.ok && answer) return answer;
  throw failure(response.status, answer?.error?.message ?? `Unreadable answer with status ${response.status}.`);
}
