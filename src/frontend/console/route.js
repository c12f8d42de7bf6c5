// The view is in the address's fragment, so that it can be shared, and Back brings it back.

import { queryString } from "./api.js";
import { useEffect, useState } from "./preact/hooks.js";

/** @typedef {{page: string, name: string, options: Record<string, string>}} Route */

/** @returns {Route} */
function currentRoute() {
  const [, path, query] = /^#?\/?([^?]*)\??(.*)$/s.exec(location.hash) ?? ["", "", ""];
  const options = Object.fromEntries(new URLSearchParams(query));
  const [page, ...name] = path.split("/");
  try {
    return { page, name: decodeURIComponent(name.join("/")), options };
  } catch {
    return { page: "", name: "", options };
  }
}

export function useRoute() {
  const [route, setRoute] = useState(currentRoute);
  useEffect(() => {
    const update = () => setRoute(currentRoute());
    addEventListener("hashchange", update);
    return () => removeEventListener("hashchange", update);
  }, []);
  return route;
}

/**
 * @param {string} page
 * @param {string} name
 * @param {import("./api.js").Query} options
 */
export function addressOf(page, name, options = {}) {
  return `#/${page && `${page}/${encodeURIComponent(name)}`}${queryString(options)}`;
}

/**
 * Changes some options of the current page. An empty value removes one.
 * @param {Record<string, string>} changes
 * @param {boolean} replaces Whether Back skips the present view.
 */
export function setOptions(changes, replaces = false) {
  const { page, name, options } = currentRoute();
  const address = addressOf(page, name, { ...options, ...changes });
  if (replaces) location.replace(address);
  else location.assign(address);
}
