// The node's state, and the hash rates of the network and its pools.

import { api } from "./api.js";
import { chart } from "./chart.js";
import { byId, counted, duration, element, metric, note, percent, short, table } from "./text.js";

/**
 * @import { Estimate } from "./api.js"
 * @import { Content } from "./text.js"
 * @typedef {{ name: string, headers: number, hash_rate: number, low: number, high: number }} MergedRate
 */

const range = (/** @type {{ low: number, high: number }} */ rate) => `${metric(rate.low, "H/s")} to ${metric(rate.high, "H/s")}`;
const basis = (/** @type {Estimate} */ rate) =>
  `Last ${rate.blocks} blocks (${duration(rate.seconds)}), ${percent(1 - 2 * rate.alpha)} bounds.`;

/** @returns {Promise<Content>} */
export async function status() {
  /** @type {{ network: string, height: number | null, peers: number, feeds: number, hears_gossip: boolean,
   *   expects_gossip: boolean, rootstock: { hears: boolean, whole: boolean } | null }} */
  const node = await api("status");
  const sources = [];
  if (node.hears_gossip) sources.push(`reports from ${counted(node.peers, "peer")} and ${counted(node.feeds, "feed")}`);
  else if (node.expects_gossip) sources.push("reports are cut off");
  if (node.rootstock) sources.push(`Rootstock is ${!node.rootstock.hears ? "cut off" : node.rootstock.whole ? "followed" : "read in part"}`);
  return [`${node.network} · block ${node.height ?? "unknown"} · ${sources.join(" · ") || "blocks alone"}`];
}

/** @returns {Promise<Content>} */
export async function alerts() {
  /** @type {{ alerts: { message: string }[] }} */
  const answer = await api("alerts").catch(() => ({ alerts: [] }));
  return answer.alerts.map((alert) => element("li", "", alert.message));
}

/** @returns {Promise<Content>} */
export async function history() {
  /** @type {{ points: { time_ms: number, network: Estimate, pools: Record<string, Estimate> }[] }} */
  const { points } = await api("hashrate/history");
  const series = /** @type {HTMLSelectElement} */ (byId("series"));
  const names = ["", ...Object.keys(points.at(-1)?.pools ?? {})];
  if (names.join() !== [...series.options].map((option) => option.value).join()) {
    const chosen = series.value;
    series.replaceChildren(...names.map((name) => new Option(short(name) || "Network", name, false, name === chosen)));
  }
  const shown = points.flatMap((point) => {
    const rate = series.value ? point.pools[series.value] : point.network;
    return rate ? [{ ...rate, time: point.time_ms, value: rate.hash_rate }] : [];
  });
  const latest = shown.at(-1);
  if (!latest) return [note("There are too few blocks for a hash rate yet.")];
  return [
    element("p", "figure", metric(latest.value, "H/s")),
    note(`${range(latest)}. ${basis(latest)}`),
    shown.length > 1
      ? chart(shown, byId("chart").clientWidth)
      : note("There is no chart yet: its points are a quarter of a window apart, and the chain has only one."),
  ];
}

/** @returns {Promise<Content>} */
export async function pools() {
  /** @type {{ pools: (Estimate & { name: string, inconsistency: string | null })[], merged: MergedRate[] }} */
  const answer = await api("pools");
  const rows = answer.pools.slice(0, 20).map((pool) => /** @type {[string, string][]} */ ([
    [short(pool.name), pool.inconsistency ?? ""],
    [metric(pool.hash_rate, "H/s"), range(pool)],
    [counted(pool.blocks_found, "block"), pool.reports ? `${counted(pool.reports, "report")}${pool.level ? `, ${pool.level}` : ""}` : ""],
  ]));
  const merged = answer.merged.slice(0, 20).map((pool) => /** @type {[string, string][]} */ ([
    [short(pool.name), ""],
    [metric(pool.hash_rate, "H/s"), range(pool)],
    [counted(pool.headers, "share"), ""],
  ]));
  return [
    table(["Pool", "Hash rate", "Evidence"], rows),
    ...(merged.length ? [table(["On Rootstock", "Merge-mined", "Evidence"], merged)] : []),
    ...(answer.pools[0] ? [note(basis(answer.pools[0]))] : []),
  ];
}
