// Polls `stats` and draws it. The broker sorts, filters and cuts the rows, so the work done here
// does not grow with the number of queues. Clients choose the names: they are only ever set as text.

/**
 * @typedef {Record<string, number>} Figures
 * @typedef {{name: string} & Figures} Row
 * @typedef {{count: number, matched: number, rows: Row[]}} Listing
 *
 * @typedef {{limit: string, available: number, used_ratio: number}} Capacity
 *
 * @typedef {{name: string, queue: string, state: string, since: string, delivered: number, rejected: number,
 *   failure: string | null}} Sink
 *
 * @typedef {object} Stats
 * @property {string} version
 * @property {number} uptime_seconds
 * @property {string[]} unready
 * @property {{used: number, limit: number}} memory
 * @property {Capacity[]} capacity The limit that will be met first comes first.
 * @property {Figures} connections
 * @property {Figures} totals
 * @property {Sink[]} sinks
 * @property {Listing} queues
 * @property {Listing} rooms
 *
 * @typedef {{at: number, figures: Figures}} Sample `at` is the broker's uptime, in seconds.
 *
 * @typedef {object} Column
 * @property {string} title
 * @property {"name" | "number" | "trend"} kind
 * @property {string} [field] What the broker sorts by when the heading is clicked.
 * @property {(cell: HTMLElement, row: Row, trail: Trail) => void} draw
 */

const POLL_MS = 1000;
const TIMEOUT_MS = 5000;
const ROW_LIMIT = 100;
const TRAIL_SECONDS = 60;
// Over a shorter step, such as the extra poll after a click, a rate is mostly noise.
const MIN_STEP_SECONDS = 0.5;
// A longer step means that nobody was watching, so neither lines nor rates cross it.
const MAX_STEP_SECONDS = 10;

const QUEUE_COLUMNS = [
  nameColumn(),
  numberColumn("Depth", "depth", formatCount),
  trendColumn("Depth, 1 min", "depth"),
  numberColumn("Leased", "leased", formatCount),
  numberColumn("Delayed", "delayed", formatCount),
  numberColumn("In/s", "in_rate", formatRate),
  numberColumn("Out/s", "out_rate", formatRate),
  trendColumn("Rates, 1 min", "in_rate", "out_rate"),
  numberColumn("Oldest", "oldest_age_seconds", formatDuration),
  numberColumn("Size", "bytes", formatBytes),
  numberColumn("Waiters", "waiters", formatCount),
  numberColumn("Received", "received", formatCount),
  numberColumn("Delivered", "delivered", formatCount),
  numberColumn("Dead", "dead_lettered", formatCount),
];

const ROOM_COLUMNS = [
  nameColumn(),
  numberColumn("Subscribers", "subscribers", formatCount),
  numberColumn("In/s", "in_rate", formatRate),
  numberColumn("Out/s", "out_rate", formatRate),
  trendColumn("Rates, 1 min", "in_rate", "out_rate"),
  numberColumn("Published", "published", formatCount),
  numberColumn("Delivered", "delivered", formatCount),
];

/** @returns {Column} */
function nameColumn() {
  return { title: "Name", kind: "name", field: "name", draw: (cell, row) => setText(cell, row.name) };
}

/**
 * @param {string} title
 * @param {string} field
 * @param {(value: number) => string} format
 * @returns {Column}
 */
function numberColumn(title, field, format) {
  return {
    title,
    kind: "number",
    field,
    draw(cell, row) {
      setText(cell, format(row[field]));
      cell.classList.toggle("zero", row[field] === 0);
    },
  };
}

/**
 * @param {string} title
 * @param {string[]} fields
 * @returns {Column}
 */
function trendColumn(title, ...fields) {
  return { title, kind: "trend", draw: (cell, _row, trail) => drawSparkline(cell, trail, fields) };
}

const WHOLE = new Intl.NumberFormat("en", { maximumFractionDigits: 0 });
const TENTHS = new Intl.NumberFormat("en", { maximumFractionDigits: 1 });

/** @param {number} count */
function formatCount(count) {
  return WHOLE.format(count);
}

/** @param {number} rate */
function formatRate(rate) {
  return (rate < 10 ? TENTHS : WHOLE).format(rate);
}

/** @param {number} bytes */
function formatBytes(bytes) {
  const units = ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"];
  const power = Math.floor(Math.log2(Math.max(bytes, 1)) / 10);
  return `${TENTHS.format(bytes / 1024 ** power)} ${units[power]}`;
}

/** @param {number} seconds */
function formatDuration(seconds) {
  /** @type {(size: number, wrap?: number) => number} */
  const part = (size, wrap = Infinity) => Math.floor(seconds / size) % wrap;
  if (seconds < 10) return `${TENTHS.format(seconds)} s`;
  if (seconds < 60) return `${part(1)} s`;
  if (seconds < 3600) return `${part(60)} min ${part(1, 60)} s`;
  if (seconds < 86400) return `${part(3600)} h ${part(60, 60)} min`;
  return `${part(86400)} d ${part(3600, 24)} h`;
}

/**
 * @param {string} selector
 * @returns {HTMLElement}
 */
function find(selector) {
  const element = document.querySelector(selector);
  if (!(element instanceof HTMLElement)) throw new Error(`the page has no ${selector}`);
  return element;
}

/**
 * Leaves unchanged text alone, so that a selection in it survives.
 * @param {Element} element
 * @param {string} text
 */
function setText(element, text) {
  if (element.textContent !== text) element.textContent = text;
}

/** The last minute of some figures. */
class Trail {
  /** @type {Sample[]} */
  samples = [];

  /** When the newest sample was taken. */
  get end() {
    return this.samples.at(-1)?.at ?? -Infinity;
  }

  /**
   * @param {number} at
   * @param {Figures} figures
   */
  add(at, figures) {
    if (at - this.end < MIN_STEP_SECONDS) return;
    this.samples = this.samples.filter((sample) => at - sample.at <= TRAIL_SECONDS);
    this.samples.push({ at, figures });
  }

  /**
   * How fast a counter rose between the last two samples, if they are close enough to tell.
   * @param {string} field
   * @returns {number | undefined}
   */
  rate(field) {
    const [before, after] = this.samples.slice(-2);
    if (!after || after.at - before.at > MAX_STEP_SECONDS) return undefined;
    return (after.figures[field] - before.figures[field]) / (after.at - before.at);
  }
}

/**
 * Draws one line for each field, on a shared scale that starts at zero.
 * @param {Element} parent
 * @param {Trail} trail
 * @param {string[]} fields The style sheet colours each line by this name.
 */
function drawSparkline(parent, trail, fields) {
  const svg = parent.querySelector("svg") ?? parent.appendChild(newSparkline(fields));
  const values = trail.samples.flatMap(({ figures }) => fields.map((field) => figures[field]));
  const top = Math.max(1, ...values);
  fields.forEach((field, line) => {
    const points = trail.samples.map(({ at, figures }, index) => {
      const joined = index > 0 && at - trail.samples[index - 1].at <= MAX_STEP_SECONDS;
      const x = 100 - (100 * (trail.end - at)) / TRAIL_SECONDS;
      const y = 100 - (100 * figures[field]) / top;
      return `${joined ? "L" : "M"}${x.toFixed(1)} ${y.toFixed(1)}`;
    });
    svg.children[line].setAttribute("d", points.join(""));
  });
}

/** @param {string[]} fields */
function newSparkline(fields) {
  const namespace = "http://www.w3.org/2000/svg";
  const svg = document.createElementNS(namespace, "svg");
  svg.setAttribute("viewBox", "0 0 100 100");
  svg.setAttribute("preserveAspectRatio", "none");
  svg.setAttribute("aria-hidden", "true");
  for (const field of fields) {
    svg.appendChild(document.createElementNS(namespace, "path")).dataset.field = field;
  }
  return svg;
}

/** The figures at the top. */
class Headline {
  totals = new Trail();
  rates = new Trail();

  /** @param {Stats} stats */
  draw({ uptime_seconds: now, totals, memory, capacity, connections }) {
    this.totals.add(now, totals);
    const [in_rate, out_rate, drop_rate] = ["received", "delivered", "dropped"].map((field) =>
      this.totals.rate(field),
    );
    if (in_rate !== undefined && out_rate !== undefined && drop_rate !== undefined) {
      this.rates.add(this.totals.end, { in_rate, out_rate, drop_rate });
    }

    /** @param {number | undefined} rate */
    const perSecond = (rate) => (rate === undefined ? "–" : `${formatRate(rate)}/s`);
    setFigure("depth", formatCount(totals.depth), `ready, and ${formatCount(totals.delayed)} delayed`);
    setFigure("leased", formatCount(totals.leased), "held by workers");
    setFigure("in", perSecond(in_rate), `${formatCount(totals.received)} received`);
    setFigure("out", perSecond(out_rate), `${formatCount(totals.delivered)} delivered`);
    setFigure("dropped", formatCount(totals.dropped), `${perSecond(drop_rate)} now`);
    setFigure("dead", formatCount(totals.dead_lettered), "out of attempts");
    drawSparkline(find("#depth"), this.totals, ["depth"]);
    drawSparkline(find("#leased"), this.totals, ["leased"]);
    drawSparkline(find("#dead"), this.totals, ["dead_lettered"]);
    drawSparkline(find("#in"), this.rates, ["in_rate"]);
    drawSparkline(find("#out"), this.rates, ["out_rate"]);
    drawSparkline(find("#dropped"), this.rates, ["drop_rate"]);

    const share = memory.used / Math.max(memory.limit, 1);
    const limit = `${formatCount(100 * share)}% of ${formatBytes(memory.limit)}`;
    setFigure("memory", formatBytes(memory.used), limit);
    find("#memory meter").setAttribute("value", String(share));

    drawCapacity(capacity);
    drawConnections(connections);
  }

  forget() {
    this.totals = new Trail();
    this.rates = new Trail();
  }
}

/**
 * @param {string} id
 * @param {string} value
 * @param {string} detail
 */
function setFigure(id, value, detail) {
  setText(find(`#${id} strong`), value);
  setText(find(`#${id} small`), detail);
}

/** @param {Capacity[]} limits */
function drawCapacity([first, ...others]) {
  const taken = (/** @type {Capacity} */ { used_ratio }) => `${formatRate(100 * used_ratio)}%`;
  const rest = others.map((other) => `, and ${taken(other)} of ${other.limit}, which has ${formatBytes(other.available)} left`);
  const detail = `The ${first.limit} limit comes first. The backlog has taken ${taken(first)} of it${rest.join("")}.`;
  setFigure("capacity", `${formatBytes(first.available)} of ${first.limit}`, detail);
  find("#capacity meter").setAttribute("value", String(first.used_ratio));
}

/** @param {Figures} connections */
function drawConnections(connections) {
  const total = Object.values(connections).reduce((sum, count) => sum + count, 0);
  const items = Object.entries(connections).map(([protocol, count]) => {
    const item = document.createElement("li");
    item.append(`${protocol} `);
    item.appendChild(document.createElement("b")).textContent = formatCount(count);
    item.classList.toggle("zero", count === 0);
    return item;
  });
  setText(find("#connections strong"), formatCount(total));
  find("#connections ul").replaceChildren(...items);
}

/** @param {Sink[]} sinks */
function drawSinks(sinks) {
  const rows = sinks.map(({ name, queue, state, since, delivered, rejected, failure }) => {
    const doing = `${state[0].toUpperCase()}${state.slice(1)} since ${new Date(since).toLocaleString()}`;
    const row = document.createElement("tr");
    const cells = [
      [name, "name"],
      [queue, "name"],
      [failure === null ? doing : `${doing}: ${failure}`, failure === null ? "" : "failing"],
      [formatCount(delivered), "number"],
      [formatCount(rejected), "number"],
    ];
    for (const [textContent, className] of cells) Object.assign(row.insertCell(), { textContent, className });
    return row;
  });
  find("#sinks").hidden = sinks.length === 0;
  find("#sinks tbody").replaceChildren(...rows);
}

/** The table of queues, or of rooms. */
class Table {
  /** @type {Map<string, {element: HTMLTableRowElement, trail: Trail}>} */
  known = new Map();
  descending = true;

  /**
   * @param {"queue" | "room"} noun
   * @param {Column[]} columns
   * @param {string} sort The field to sort by at first.
   * @param {() => void} onSort
   */
  constructor(noun, columns, sort, onSort) {
    this.noun = noun;
    this.columns = columns;
    this.sort = sort;
    this.onSort = onSort;
    this.showing = find(`#${noun}s .showing`);
    const table = /** @type {HTMLTableElement} */ (find(`#${noun}s table`));
    this.headings = columns.map((column) => this.newHeading(column));
    table.createTHead().insertRow().append(...this.headings);
    this.body = table.createTBody();
    this.markSort();
  }

  /** This table's part of the query string. */
  get query() {
    const order = this.descending ? "desc" : "asc";
    return { [`${this.noun}_sort`]: this.sort, [`${this.noun}_order`]: order };
  }

  /** @param {Column} column */
  newHeading({ title, kind, field }) {
    const heading = document.createElement("th");
    heading.scope = "col";
    heading.className = kind;
    if (field === undefined) {
      heading.textContent = title;
      return heading;
    }
    heading.dataset.field = field;
    const button = heading.appendChild(document.createElement("button"));
    button.textContent = title;
    button.addEventListener("click", () => {
      this.descending = field === this.sort ? !this.descending : kind === "number";
      this.sort = field;
      this.markSort();
      this.onSort();
    });
    return heading;
  }

  markSort() {
    const order = this.descending ? "descending" : "ascending";
    for (const heading of this.headings) {
      if (heading.dataset.field === this.sort) heading.setAttribute("aria-sort", order);
      else heading.removeAttribute("aria-sort");
    }
  }

  /**
   * @param {Listing} listing
   * @param {number} now
   */
  draw(listing, now) {
    const elements = listing.rows.map((row) => this.drawRow(row, now));
    // Moving a row ends any selection in it, so rows that are already in order stay put.
    const wanted = new Set(elements);
    for (const element of [...this.body.rows]) {
      if (!wanted.has(element)) element.remove();
    }
    elements.forEach((element, index) => {
      const current = this.body.rows.item(index);
      if (current !== element) this.body.insertBefore(element, current);
    });
    // A row that leaves the table keeps its trail for a while, in case it comes back.
    for (const [name, { trail }] of this.known) {
      if (now - trail.end > MAX_STEP_SECONDS) this.known.delete(name);
    }
    setText(this.showing, this.summary(listing));
  }

  /**
   * @param {Row} row
   * @param {number} now
   */
  drawRow(row, now) {
    const { element, trail } = this.known.get(row.name) ?? this.newRow(row.name);
    trail.add(now, row);
    this.columns.forEach((column, index) => column.draw(element.cells[index], row, trail));
    return element;
  }

  /** @param {string} name */
  newRow(name) {
    const entry = { element: document.createElement("tr"), trail: new Trail() };
    for (const { kind } of this.columns) entry.element.insertCell().className = kind;
    this.known.set(name, entry);
    return entry;
  }

  /** @param {Listing} listing */
  summary({ count, matched, rows }) {
    if (count === 0) return "none at present";
    const showing = `showing ${formatCount(rows.length)} of ${formatCount(matched)}`;
    return matched === count ? showing : `${showing} matching, ${formatCount(count)} in all`;
  }

  forget() {
    this.known.clear();
  }
}

/** Runs a task once a second while the page is visible, and never twice at a time. */
class Poller {
  timer = 0;
  running = false;
  again = false;

  /** @param {() => Promise<void>} task */
  constructor(task) {
    this.task = task;
    document.addEventListener("visibilitychange", () => this.poll());
  }

  /** Runs the task now, or as soon as the run in progress ends. */
  async poll() {
    clearTimeout(this.timer);
    this.again = this.running;
    if (this.running || document.hidden) return;
    this.running = true;
    const due = performance.now() + POLL_MS;
    try {
      await this.task();
    } finally {
      this.running = false;
      this.timer = setTimeout(() => this.poll(), this.again ? 0 : due - performance.now());
    }
  }
}

const poller = new Poller(refresh);
const filter = /** @type {HTMLInputElement} */ (find("#filter"));
const headline = new Headline();
const queues = new Table("queue", QUEUE_COLUMNS, "depth", () => poller.poll());
const rooms = new Table("room", ROOM_COLUMNS, "subscribers", () => poller.poll());
/** @type {Stats | undefined} */
let previous;

/** @returns {Promise<Stats>} */
async function fetchStats() {
  const query = { ...queues.query, ...rooms.query, filter: filter.value, limit: String(ROW_LIMIT) };
  const response = await fetch(`stats?${new URLSearchParams(query)}`, {
    cache: "no-store",
    signal: AbortSignal.timeout(TIMEOUT_MS),
  });
  if (!response.ok) throw new Error(`HTTP ${response.status}`);
  return response.json();
}

/**
 * @param {Stats} before
 * @param {Stats} after
 */
function restarted(before, after) {
  const counters = /** @type {const} */ (["received", "delivered", "dropped"]);
  return (
    after.uptime_seconds < before.uptime_seconds ||
    counters.some((counter) => after.totals[counter] < before.totals[counter])
  );
}

/**
 * @param {"Ready" | "Not ready" | "Unreachable"} state
 * @param {string} notice
 */
function showState(state, notice) {
  document.body.dataset.state = state;
  setText(find("#state"), state);
  setText(find("#notice"), notice);
  find("#notice").hidden = notice === "";
}

async function refresh() {
  let stats;
  try {
    stats = await fetchStats();
  } catch (error) {
    const cause = error instanceof Error ? error.message : String(error);
    const stale = previous ? " The figures below are the last that it sent." : "";
    showState("Unreachable", `Cannot reach the broker (${cause}). Still trying.${stale}`);
    return;
  }

  if (previous && restarted(previous, stats)) {
    for (const part of [headline, queues, rooms]) part.forget();
  }
  previous = stats;

  if (stats.unready.length === 0) showState("Ready", "");
  else showState("Not ready", `The broker is not ready: ${stats.unready.join(", ")}.`);
  setText(find("#about"), `version ${stats.version}, up ${formatDuration(stats.uptime_seconds)}`);
  headline.draw(stats);
  drawSinks(stats.sinks);
  queues.draw(stats.queues, stats.uptime_seconds);
  rooms.draw(stats.rooms, stats.uptime_seconds);
}

filter.addEventListener("input", () => poller.poll());
poller.poll();
