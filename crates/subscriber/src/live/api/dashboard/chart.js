// A line with its band of error, as SVG.

import { clockTime, metric, shape } from "./text.js";

/** @typedef {{ time: number, value: number, low: number, high: number }} Point */

const HEIGHT = 190;
const [LEFT, TOP, BOTTOM] = [78, 10, 24];

/**
 * @param {Point[]} points Oldest first.
 * @param {number} width
 * @returns {SVGElement}
 */
export function chart(points, width) {
  const times = points.map((point) => point.time);
  const [first, last] = [Math.min(...times), Math.max(...times)];
  const top = Math.max(Number.MIN_VALUE, ...points.map((point) => point.high));
  const y = (/** @type {number} */ rate) => TOP + (HEIGHT - TOP - BOTTOM) * (1 - rate / top);
  const at = (/** @type {Point} */ point, /** @type {number} */ rate) =>
    `${LEFT + ((width - LEFT - 2) * (point.time - first)) / Math.max(1, last - first)},${y(rate)}`;
  const label = (/** @type {number} */ time) =>
    last - first > 864e5 ? new Date(time).toLocaleDateString([], { month: "short", day: "numeric" }) : clockTime(time);

  const band = [...points.map((point) => at(point, point.high)), ...points.map((point) => at(point, point.low)).reverse()];
  return shape(
    "svg",
    { width, height: HEIGHT, role: "img", "aria-label": "Hash rate over time, with its bounds" },
    ...[0, top / 2, top].flatMap((rate) => [
      shape("line", { class: "grid", x1: LEFT, x2: width, y1: y(rate), y2: y(rate) }),
      shape("text", { x: LEFT - 6, y: y(rate) + 4, "text-anchor": "end" }, metric(rate, "H/s")),
    ]),
    shape("polygon", { class: "band", points: band.join(" ") }),
    shape("polyline", { class: "curve", points: points.map((point) => at(point, point.value)).join(" ") }),
    shape("text", { x: LEFT, y: HEIGHT - 6 }, label(first)),
    shape("text", { x: width, y: HEIGHT - 6, "text-anchor": "end" }, label(last)),
  );
}
