// Writing the terms of a filter.

/** A longer value goes into a filter by its start, and so does one of several lines. */
const START = /^[^\r\n]{0,120}/u;

/**
 * @param {string} text
 * @param {string} suffix
 */
function quoted(text, suffix = "") {
  return /^[\w@/][\w@/.-]*$/.test(text) ? text + suffix : `"${text.replace(/["\\*]/g, "\\$&")}${suffix}"`;
}

/**
 * The term of a filter that passes this value.
 * @param {string} name
 * @param {string} value
 */
export function termOf(name, value) {
  const start = START.exec(value)?.[0] ?? "";
  return `${quoted(name)}=${quoted(start, start === value ? "" : "*")}`;
}
