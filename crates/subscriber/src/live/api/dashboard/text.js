// Numbers as text, and elements that hold text. Nothing here or elsewhere parses markup.

/** @typedef {(Node | string)[]} Content */

/**
 * @param {string} id
 * @returns {HTMLElement}
 */
export function byId(id) {
  const found = document.getElementById(id);
  if (!found) throw new Error(`the page has no #${id}`);
  return found;
}

/**
 * @param {number} value
 * @param {string} unit
 * @returns {string}
 */
export function metric(value, unit) {
  const step = Math.min(8, Math.floor(Math.log10(Math.max(value, 1)) / 3));
  return `${Number((value / 1000 ** step).toPrecision(3))}\u00a0${" kMGTPEZY"[step]?.trim()}${unit}`;
}

/**
 * @param {number} probability
 * @returns {string}
 */
export function percent(probability) {
  const isTiny = probability > 0 && probability < 1e-8;
  return isTiny ? "<0.000001%" : `${Number((100 * probability).toPrecision(3))}%`;
}

/**
 * @param {number} seconds
 * @returns {string}
 */
export function duration(seconds) {
  if (seconds < 120) return `${Number(seconds.toPrecision(2))}\u00a0s`;
  if (seconds < 7200) return `${Math.round(seconds / 60)}\u00a0min`;
  return `${(seconds / 3600).toFixed(1)}\u00a0h`;
}

/**
 * @param {number} number
 * @param {string} noun
 * @returns {string}
 */
export function counted(number, noun) {
  return `${number.toLocaleString("en")}\u00a0${noun}${number === 1 ? "" : "s"}`;
}

/**
 * @param {number} milliseconds Since 1970.
 * @returns {string}
 */
export function clockTime(milliseconds) {
  return new Date(milliseconds).toLocaleTimeString([], { hour: "2-digit", minute: "2-digit", hourCycle: "h23" });
}

/**
 * Shortens a key, hash or address that stands in for a name.
 * @param {string} name
 * @returns {string}
 */
export function short(name) {
  return /^([0-9a-f]{64}|0x[0-9a-f]{40}|inv-[0-9a-f]{24})$/.test(name) ? `…${name.slice(-10)}` : name;
}

/**
 * @param {string} tag
 * @param {string} className
 * @param {...(Node | string)} children
 * @returns {HTMLElement}
 */
export function element(tag, className, ...children) {
  const made = document.createElement(tag);
  if (className) made.className = className;
  made.append(...children);
  return made;
}

/**
 * @param {string} text
 * @returns {HTMLElement}
 */
export function note(text) {
  return element("p", "note", text);
}

/**
 * @param {string} tag
 * @param {Record<string, string | number>} attributes
 * @param {...(Node | string)} children
 * @returns {SVGElement}
 */
export function shape(tag, attributes, ...children) {
  const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, String(value));
  made.append(...children);
  return made;
}

/**
 * @param {string[]} titles
 * @param {[Node | string, string?][][]} rows Each cell is its content and a note under it.
 * @returns {HTMLElement}
 */
export function table(titles, rows) {
  const body = rows.map((cells) =>
    element("tr", "", ...cells.map(([main, note]) => element("td", "", main, element("small", "", note ?? "")))),
  );
  return element("table", "", element("tr", "", ...titles.map((title) => element("th", "", title))), ...body);
}
