// The HTTP API, with the user's token.

/**
 * @typedef {{name: string, depth?: number, leased?: number, delayed?: number, bytes?: number}} Counts
 * @typedef {{message_id: string, time: string, headers: Record<string, string>, attempts?: number,
 *   body?: string, body_base64?: string, due?: string}} Message
 * @typedef {{method?: string, body?: string, query?: Record<string, string>, signal?: AbortSignal}} Options
 */

const TOKEN = "quintet-token";

/**
 * It lasts as long as the tab. An empty one means none.
 * @param {string} token
 */
export function setToken(token) {
  sessionStorage.setItem(TOKEN, token.trim());
}

export function hasToken() {
  return Boolean(sessionStorage.getItem(TOKEN));
}

/** @param {string} name */
export function queuePath(name) {
  return `queues/${encodeURIComponent(name)}`;
}

/**
 * @param {string} path
 * @param {Options} options
 */
async function request(path, { query = {}, ...options }) {
  // A header holds bytes, and a token is UTF-8.
  const token = String.fromCharCode(...new TextEncoder().encode(sessionStorage.getItem(TOKEN) ?? ""));
  const headers = new Headers(token ? { Authorization: `Bearer ${token}` } : {});
  const response = await fetch(`v1/${path}?${new URLSearchParams(query)}`, { ...options, headers }).catch(() => {
    throw new Error("The broker does not answer.");
  });
  if (response.ok) return response;
  const { error = response.statusText, moved } = await response.json().catch(() => ({}));
  const advice = [401, 403].includes(response.status) ? " Enter a token that has the right." : "";
  throw new Error(`The broker refused: ${error}.${advice}${moved ? ` Before that, ${moved} were moved.` : ""}`);
}

/**
 * @param {string} path
 * @param {Options} options
 * @returns {Promise<any>}
 */
export async function call(path, options = {}) {
  return (await request(path, options)).json();
}

/**
 * Yields each server-sent event's data, which must be JSON.
 * @param {string} path
 * @param {Options} options
 * @returns {AsyncGenerator<any>}
 */
export async function* events(path, options) {
  const reader = (await request(path, options)).body?.pipeThrough(new TextDecoderStream()).getReader();
  let rest = "";
  while (reader) {
    const { value, done } = await reader.read();
    if (done) return;
    const lines = (rest + value).split("\n");
    rest = lines.pop() ?? "";
    for (const line of lines) {
      if (line.startsWith("data: ")) yield JSON.parse(line.slice("data: ".length));
      else if (line === ": subscribed") yield { subscribed: true };
    }
  }
}
