// Figures and times as text.

/** @param {number} value */
export function count(value) {
  return value.toLocaleString("en", { maximumFractionDigits: value < 10 ? 1 : 0 });
}

/**
 * @param {number} value
 * @param {string} noun
 */
export function counted(value, noun) {
  return `${count(value)} ${noun}${value === 1 ? "" : "s"}`;
}

/** @param {number} bytes */
export function size(bytes) {
  const step = Math.min(Math.floor(Math.log2(Math.max(bytes, 1)) / 10), 4);
  return `${count(bytes / 1024 ** step)} ${["B", "KiB", "MiB", "GiB", "TiB"][step]}`;
}

/** @param {number} seconds */
export function span(seconds) {
  if (seconds < 120) return `${Math.round(seconds)} s`;
  if (seconds < 7200) return `${Math.round(seconds / 60)} min`;
  return seconds < 172_800 ? `${count(seconds / 3600)} h` : `${count(seconds / 86_400)} days`;
}

/**
 * In the browser's time zone, and without the date if that is today's.
 * @param {string | number} time
 * @param {boolean} withMilliseconds
 */
export function moment(time, withMilliseconds = false) {
  const date = new Date(time);
  const local = new Date(date.getTime() - 60_000 * date.getTimezoneOffset()).toISOString().replace("T", " ");
  const isToday = date.toDateString() === new Date().toDateString();
  return local.slice(isToday ? "YYYY-MM-DD ".length : 0, withMilliseconds ? -"Z".length : -".000Z".length);
}

/** @param {unknown} error */
export function explain(error) {
  return error instanceof Error ? error.message : String(error);
}
