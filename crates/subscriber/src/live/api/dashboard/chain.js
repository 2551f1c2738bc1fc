// The recent chain with its rival branches, as a picture and as tables.

import { badge } from "./orders.js";
import { clockTime, counted, duration, metric, note, percent, shape, short, table } from "./text.js";

/**
 * @import { Block, Branch, Side, Work } from "./api.js"
 * @import { Content } from "./text.js"
 */

const [SMALLEST_STEP, GAP, BOX, TOP, ROW] = [78, 14, 40, 18, 52];
const MAX_RIVALS = 3;

/**
 * @param {Block[]} blocks Newest first.
 * @param {Branch[]} branches
 * @param {number | undefined} paid The height of the chosen payment's block.
 * @param {number} width
 * @returns {Content}
 */
export function chainChart(blocks, branches, paid, width) {
  const tip = blocks[0]?.height;
  if (tip === undefined) return [note("No block has been read yet.")];
  const reach = (/** @type {Branch} */ branch) => branch.fork_height + branch.rival.blocks;
  const columns = Math.max(2, Math.min(12, Math.floor(width / SMALLEST_STEP)));
  const last = Math.min(tip + Math.floor(columns / 2), Math.max(tip, ...branches.map(reach)));
  const first = Math.max(last - columns + 1, blocks.at(-1)?.height ?? 0);
  const rivals = branches.filter((branch) => reach(branch) >= first).sort((a, b) => reach(b) - reach(a));
  const step = (width + GAP - 4) / columns;
  const x = (/** @type {number} */ height) => 2 + step * (height - first);
  const fit = (/** @type {string} */ text) => {
    const most = Math.floor((step - GAP) / 6.5);
    return text.length > most ? `${text.slice(0, most - 1)}…` : text;
  };
  /** @type {(height: number, y: number, className: string, under: string) => SVGElement[]} */
  const box = (height, y, className, under) => {
    const middle = { x: x(height) + (step - GAP) / 2, "text-anchor": "middle" };
    return [
      shape("rect", { class: `block ${className}`, x: x(height), y, width: step - GAP, height: BOX, rx: 5 }),
      shape("text", { ...middle, class: "strong", y: y + 17 }, String(height)),
      shape("text", { ...middle, y: y + 32 }, fit(under)),
    ];
  };

  const best = blocks.filter((block) => block.height >= first).flatMap((block) => {
    const role = paid === undefined || block.height < paid ? "" : block.height === paid ? "holds" : "confirms";
    const above = role === "holds" ? "payment" : clockTime(block.arrival_ms ?? 1000 * block.timestamp);
    const place = { x: x(block.height) + (step - GAP) / 2, y: TOP - 6, "text-anchor": "middle" };
    return [...box(block.height, TOP, role, short(block.pool ?? "")), shape("text", { ...place, class: role === "holds" ? "strong" : "" }, above)];
  });
  const drawn = rivals.slice(0, MAX_RIVALS).flatMap((branch, index) => {
    const [y, start, end] = [TOP + ROW * (index + 1), Math.max(first, branch.fork_height + 1), Math.min(last, reach(branch))];
    const from = branch.fork_height >= first ? `M${x(start) - GAP / 2},${TOP + BOX / 2}V${y + BOX / 2}` : `M0,${y + BOX / 2}`;
    const heights = Array.from({ length: end - start + 1 }, (_, offset) => start + offset);
    return [shape("path", { class: "link", d: `${from}H${x(end)}` }), ...heights.flatMap((height) => box(height, y, "rival", "rival"))];
  });

  const race = (/** @type {Branch} */ branch) =>
    `A rival branch from block ${branch.fork_height} has ${counted(branch.rival.blocks, "block")}, against ${branch.best.blocks} on the best chain.`;
  const words = rivals.length ? rivals.slice(0, MAX_RIVALS).map(race) : ["No rival branch is known among these blocks."];
  if (paid !== undefined && paid < first) words.unshift(`The payment is further back, in block ${paid}.`);
  const height = TOP + BOX + 4 + ROW * Math.min(MAX_RIVALS, rivals.length);
  const line = shape("path", { class: "link", d: `M0,${TOP + BOX / 2}H${x(tip)}` });
  return [shape("svg", { width, height, role: "img", "aria-label": `Blocks ${first} to ${tip}` }, line, ...drawn, ...best), note(words.join(" "))];
}

/**
 * @param {Block[]} blocks
 * @returns {Content}
 */
export function blockTable(blocks) {
  const rows = blocks.slice(0, 8).map(({ height, pool, attribution, tag, verdict }) => /** @type {[Node | string, string][]} */ ([
    [String(height), verdict ? `depth ${verdict.depth}, ${duration(verdict.seconds)}` : ""],
    [short(pool ?? "unknown"), attribution ? `by ${attribution.replace("-", " ")}` : (tag ?? "")],
    [badge(!verdict ? "unknown" : verdict.release ? "release" : "waiting"), verdict ? `risk ${percent(verdict.risk[verdict.basis] ?? 1)}` : ""],
  ]));
  return [table(["Block", "Pool", "A payment in it"], rows)];
}

/**
 * @param {Branch[]} branches
 * @returns {Content}
 */
export function branchTable(branches) {
  if (!branches.length) return [note("No rival branch is known in the last 200 blocks.")];
  /** @type {(work: Work, how: string) => string[]} */
  const proven = ({ work, low, high }, how) =>
    work ? [`${metric(work, "H")} ${how} (98% bounds ${metric(low, "H")} to ${metric(high, "H")})`] : [];
  /** @type {(side: Side) => [string, string]} */
  const cell = (side) => [
    `${counted(side.blocks, "block")}, ${counted(side.shares, "share")}${side.merged_shares ? `, ${side.merged_shares} merged` : ""}`,
    [...proven(side.share_work, "reported"), ...proven(side.merged_work, "merge-mined")].join("; "),
  ];
  const rows = branches.slice(0, 8).map((branch) => /** @type {[string, string][]} */ ([
    [`since ${branch.fork_height}`, short(branch.tip)],
    cell(branch.rival),
    cell(branch.best),
  ]));
  return [table(["Fork", "Work on the rival", "Work on the best chain"], rows)];
}
