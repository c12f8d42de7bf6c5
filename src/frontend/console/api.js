// The HTTP API, with the user's token.

/**
 * @typedef {{message_id: string, time: string, headers: Record<string, string>, body?: string, body_base64?: string,
 *   size?: number, id?: string, attempts?: number, due?: string}} Message
 * @typedef {Record<string, string | string[] | number | boolean | undefined>} Query
 * @typedef {{method?: string, body?: string, query?: Query, signal?: AbortSignal}} Options
 */

const TOKEN = "quintet-token";

/** How many bytes of each body a list fetches. */
export const PREVIEW = 2048;

/** A request that has failed. Its status is 0 if there was no answer. */
export class Failure extends Error {
  /**
   * @param {string} message
   * @param {number} status
   */
  constructor(message, status) {
    super(message);
    this.status = status;
  }
}

/**
 * Whether asking again would only add to the broker's refusals.
 * @param {unknown} error
 */
export function isFinal(error) {
  return error instanceof Failure && [400, 401, 403, 404].includes(error.status);
}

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

/**
 * @param {"queues" | "rooms"} kind
 * @param {string} name
 */
export function pathOf(kind, name) {
  return `${kind}/${encodeURIComponent(name)}`;
}

/**
 * Leaves out what is empty.
 * @param {Query} query
 */
export function queryString(query) {
  const pairs = Object.entries(query).flatMap(([name, values]) => [values ?? ""].flat().map((value) => [name, String(value)]));
  const text = new URLSearchParams(pairs.filter(([, value]) => value !== "")).toString();
  return text && `?${text}`;
}

/**
 * @param {string} path
 * @param {Options} options
 */
async function request(path, { query = {}, ...options }) {
  // A header holds bytes, and a token is UTF-8.
  const token = String.fromCharCode(...new TextEncoder().encode(sessionStorage.getItem(TOKEN) ?? ""));
  const headers = { "Quintet-Console": "1", ...(token && { Authorization: `Bearer ${token}` }) };
  const response = await fetch(`v1/${path}${queryString(query)}`, { ...options, headers }).catch(() => {
    throw new Failure("The broker does not answer.", 0);
  });
  if (response.ok) return response;
  const { error = response.statusText, moved } = await response.json().catch(() => ({}));
  throw new Failure(`The broker refused: ${error}.${moved ? ` Before that, ${moved} were moved.` : ""}`, response.status);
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
 * Yields the data of the server-sent events that have come together, and first an empty list.
 * @param {string} path
 * @param {Options} options
 * @returns {AsyncGenerator<string[]>}
 */
export async function* events(path, options) {
  const reader = (await request(path, options)).body?.pipeThrough(new TextDecoderStream()).getReader();
  yield [];
  let rest = "";
  while (reader) {
    const { value, done } = await reader.read();
    if (done) return;
    const lines = (rest + value).split("\n");
    rest = lines.pop() ?? "";
    yield lines.filter((line) => line.startsWith("data: ")).map((line) => line.slice("data: ".length));
  }
}

/** @param {number} milliseconds */
export function sleep(milliseconds) {
  return new Promise((resolve) => setTimeout(resolve, milliseconds));
}
