// What a verdict rests on: the risk over time, and the hash power that builds on the payment.

import { clockTime, counted, element, note, percent, shape, short } from "./text.js";

/**
 * @import { Evidence, PoolPower, Power, Step } from "./api.js"
 * @import { Content } from "./text.js"
 */

const HEIGHT = 250;
const [LEFT, RIGHT, TOP, BOTTOM] = [62, 14, 22, 24];
const PARTS = /** @type {const} */ (["seen", "unseen", "missing"]);

/**
 * Draws the risk on a log scale, from 100% down to a hundredth of the limit.
 * @param {Evidence} evidence
 * @param {number} limit
 * @param {number} width
 * @returns {Content}
 */
export function riskChart({ began_ms: began, confirmations, now }, limit, width) {
  const isWhole = now.depth === confirmations.length;
  const steps = [{ depth: 0, seconds: 0, risk: 1 }, ...confirmations, ...(isWhole ? [now] : [])];
  const span = Math.max(1, ...steps.map((step) => step.seconds));
  const decades = Math.ceil(-Math.log10(Math.max(limit, 1e-12)) - 1e-9) + 2;
  const [right, bottom] = [width - RIGHT, HEIGHT - BOTTOM];
  const x = (/** @type {Step} */ step) => LEFT + ((right - LEFT) * step.seconds) / span;
  const y = (/** @type {number} */ risk) => TOP + (bottom - TOP) * Math.min(1, -Math.log10(risk) / decades);

  const levels = Array.from({ length: decades + 1 }, (_, power) => 10 ** -power)
    .filter((risk, power) => power % Math.ceil(decades / 6) === 0 && risk >= 1e-6);
  let labelled = -Infinity;
  const blocks = confirmations.flatMap((step) => {
    const square = shape("rect", { class: "mark", x: x(step) - 4, y: y(step.risk) - 4, width: 8, height: 8 },
      shape("title", {}, `${counted(step.depth, "confirmation")} at ${clockTime(began + 1000 * step.seconds)}: ${percent(step.risk)}`));
    if (x(step) - labelled < 16) return [square];
    labelled = x(step);
    return [square, shape("text", { class: "strong", x: x(step), y: y(step.risk) - 9, "text-anchor": "middle" }, String(step.depth))];
  });
  const words = confirmations.map((step) => `${percent(step.risk)} at ${step.depth}`).join(", ");
  const picture = shape(
    "svg",
    { width, height: HEIGHT, role: "img", "aria-label": `The risk at each confirmation: ${words}. The limit is ${percent(limit)}.` },
    shape("rect", { class: "safe", x: LEFT, y: y(limit), width: right - LEFT, height: bottom - y(limit) }),
    ...levels.flatMap((risk) => [
      shape("line", { class: "grid", x1: LEFT, x2: right, y1: y(risk), y2: y(risk) }),
      shape("text", { x: LEFT - 8, y: y(risk) + 4, "text-anchor": "end" }, percent(risk)),
    ]),
    shape("line", { class: "limit", x1: LEFT, x2: right, y1: y(limit), y2: y(limit) }),
    shape("text", { class: "strong", x: LEFT + 6, y: bottom - 8 }, `Your limit, ${percent(limit)}`),
    shape("polyline", { class: "curve", points: steps.map((step) => `${x(step)},${y(step.risk)}`).join(" ") }),
    ...blocks,
    ...(isWhole ? [shape("circle", { class: "now", cx: x(now), cy: y(now.risk), r: 3.5 })] : []),
    shape("text", { x: LEFT, y: HEIGHT - 4 }, clockTime(began)),
    shape("text", { x: right, y: HEIGHT - 4, "text-anchor": "end" }, `${isWhole ? "now, " : ""}${clockTime(began + 1000 * span)}`),
  );
  const rest = isWhole ? "the dot is now" : `these are the first ${confirmations.length} of ${now.depth}`;
  return [picture, note(`Each square is a confirmation, and ${rest}. The shaded area is within your limit.`)];
}

/**
 * @param {number} share
 * @returns {string}
 */
function whole(share) {
  return `${Math.round(100 * share)}%`;
}

/**
 * @param {Omit<PoolPower, "name">} power
 * @param {string} className
 * @returns {HTMLElement}
 */
function bar(power, className) {
  const parts = PARTS.map((name) => {
    const part = element("span", name);
    part.style.flexGrow = (1000 * power[name]).toFixed(0);
    return part;
  });
  return element("span", `bar ${className}`, ...parts);
}

/**
 * @param {Power} power
 * @returns {Content}
 */
export function powerChart({ source, pools }) {
  const usual = (/** @type {PoolPower} */ pool) => pool.seen + pool.unseen + pool.missing;
  const sum = (/** @type {typeof PARTS[number]} */ part) => pools.reduce((total, pool) => total + pool[part], 0);
  const all = { seen: sum("seen"), unseen: sum("unseen"), missing: sum("missing") };
  const keys = PARTS.map((part) => element("span", "", element("span", `bar key ${part}`), element("strong", "", whole(all[part])), ` ${part}`));
  const largest = Math.max(...pools.map(usual));
  const rows = pools.flatMap((pool) => {
    const own = bar(pool, "");
    own.style.width = whole(usual(pool) / largest);
    const parts = PARTS.filter((part) => pool[part] >= 0.005).map((part) => `${whole(pool[part])}\u00a0${part}`);
    const name = pool.name === null ? "Other pools" : pool.name === "unknown" ? "No name" : short(pool.name);
    return [element("span", "", name), own, element("span", "note", parts.join(", ") || "under 1%")];
  });
  const shares = source === "rootstock" ? "merge-mined shares from Rootstock" : "the pools' signed reports";
  const meaning = source
    ? `Seen: ${shares} show it mining on this payment. Missing: they did before, and have stopped. Unseen: only blocks speak for it.`
    : "No pool's shares are known, so the verdict goes by blocks alone. With --rootstock, about half of the hash power can be seen.";
  return [bar(all, "whole"), element("p", "legend", ...keys), element("div", "bars", ...rows), note(meaning)];
}
