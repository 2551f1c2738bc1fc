// Reads the API and fills the page. openapi.json describes each answer in full.

import { chart } from "./chart.js";
import { duration, element, metric, percent, short, table } from "./text.js";

/**
 * @typedef {{ hash_rate: number, low: number, high: number, alpha: number, method: string,
 *   blocks: number, seconds: number, blocks_found: number, reports: number, level: string | null }} Estimate
 * @typedef {{ release: boolean, depth: number, basis: string, risk: Record<string, number>, risk_limit: number,
 *   seconds: number, pre_window: number, reporting: number, merge_mining: number, assumptions: string }} Verdict
 * @typedef {{ txid: string, labels: string[], state: string, reason: string, expected_wait_seconds: number | null,
 *   depth: number, risk_limit: number, verdict: Verdict | null }} Payment
 * @typedef {{ height: number, pool: string | null, attribution: string | null, tag: string | null,
 *   verdict: Verdict | null }} Block
 * @typedef {{ work: number, low: number, high: number }} Work
 * @typedef {{ blocks: number, shares: number, share_work: Work, merged_shares: number, merged_work: Work }} Side
 * @typedef {{ name: string, headers: number, hash_rate: number, low: number, high: number }} MergedRate
 */

const REFRESH_MS = 3000;

/**
 * @param {string} id
 * @returns {HTMLElement}
 */
function byId(id) {
  const found = document.getElementById(id);
  if (!found) throw new Error(`the page has no #${id}`);
  return found;
}

const series = /** @type {HTMLSelectElement} */ (byId("series"));
const txidBox = /** @type {HTMLInputElement} */ (byId("txid"));
const tokenBox = /** @type {HTMLInputElement} */ (byId("token"));
const chosenTxid = () => location.hash.slice(1);

/**
 * @template T
 * @param {string} path
 * @returns {Promise<T>}
 */
async function api(path) {
  const token = sessionStorage.getItem("token");
  const headers = token ? { authorization: `Bearer ${token}` } : undefined;
  const response = await fetch(`v1/${path}`, { headers, signal: AbortSignal.timeout(8000) });
  byId("login").hidden = response.status !== 401;
  const answer = await response.json();
  if (!response.ok) throw new Error(answer.error);
  return answer;
}

const range = (/** @type {{ low: number, high: number }} */ rate) => `${metric(rate.low, "H/s")} to ${metric(rate.high, "H/s")}`;
const basis = (/** @type {Estimate} */ rate) =>
  `Last ${rate.blocks} blocks (${duration(rate.seconds)}), ${percent(1 - 2 * rate.alpha)} bounds, ${rate.method} method.`;
const riskOf = (/** @type {Verdict} */ verdict) => percent(verdict.risk[verdict.basis] ?? 1);
const riskRange = (/** @type {Verdict} */ verdict) =>
  `${percent(verdict.risk.best ?? 1)} to ${percent(verdict.risk.worst ?? 1)}`;

/** @returns {Promise<(Node | string)[]>} */
async function status() {
  /** @type {{ network: string, height: number | null, peers: number, feeds: number, hears_gossip: boolean,
   *   expects_gossip: boolean, rootstock: { hears: boolean, whole: boolean } | null }} */
  const node = await api("status");
  const gossip = node.hears_gossip ? `gossip peers: ${node.peers}, feeds: ${node.feeds}` : node.expects_gossip ? "gossip is lost" : node.rootstock ? "no gossip" : "no gossip, blocks alone";
  const rootstock = node.rootstock && (!node.rootstock.hears ? "lost" : node.rootstock.whole ? "followed" : "read in part");
  return [`${node.network} · block ${node.height ?? "unknown"} · ${gossip}${rootstock ? ` · Rootstock is ${rootstock}` : ""}`];
}

/** @returns {Promise<(Node | string)[]>} */
async function alerts() {
  /** @type {{ alerts: { message: string }[] }} */
  const answer = await api("alerts");
  return answer.alerts.map((alert) => element("li", "", alert.message));
}

/** @returns {Promise<(Node | string)[]>} */
async function payment() {
  const txid = chosenTxid();
  if (!txid) return [];
  /** @type {Payment} */
  const { state, reason, verdict, expected_wait_seconds: wait } = await api(`payments/${encodeURIComponent(txid)}`);
  const lines = [element("p", `figure ${state}`, state), element("p", "", reason)];
  if (!verdict) return lines;
  const waiting = wait ? ` Expected wait: ${duration(wait)}.` : "";
  const detail =
    `Best to worst case: ${riskRange(verdict)}, from the ${duration(verdict.seconds)} since its parent block against ` +
    `the ${verdict.pre_window} blocks before, in which ${percent(verdict.reporting)} of the hash power reported` +
    (verdict.merge_mining ? ` and ${percent(verdict.merge_mining)} merge-mined.` : ".");
  return [...lines, element("p", "note", detail + waiting), element("p", "note", `Assumed: ${verdict.assumptions}`)];
}

/** @returns {Promise<(Node | string)[]>} */
async function watches() {
  /** @type {{ total: number, watches: Payment[] }} */
  const answer = await api("watches?count=8");
  if (!answer.total) return [];
  const rows = answer.watches.map(({ txid, labels, state, depth, risk_limit: limit, verdict }) => {
    const link = element("a", "", short(txid));
    link.setAttribute("href", `#${txid}`);
    const others = labels.length > 1 ? ` and ${labels.length - 1} more` : "";
    return /** @type {[Node | string, string][]} */ ([
      [link, (labels[0] ?? "") + others],
      [element("strong", state, state), verdict ? `depth ${depth}, ${duration(verdict.seconds)}` : ""],
      verdict ? [riskOf(verdict), riskRange(verdict)] : ["", ""],
      [percent(limit), ""],
    ]);
  });
  const note = element("p", "note", `The newest ${rows.length} of ${answer.total}. Choose one for its reason.`);
  return [note, table(["Payment", "State", "Risk", "Limit"], rows)];
}

/** @returns {Promise<(Node | string)[]>} */
async function history() {
  /** @type {{ points: { time_ms: number, network: Estimate, pools: Record<string, Estimate> }[] }} */
  const { points } = await api("hashrate/history");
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
  byId("rate").textContent = latest ? metric(latest.value, "H/s") : "";
  byId("rate-note").textContent = latest ? `${range(latest)}. ${basis(latest)}` : "";
  return shown.length > 1 ? [chart(shown, byId("chart").clientWidth)] : [];
}

/** @returns {Promise<(Node | string)[]>} */
async function pools() {
  /** @type {{ pools: (Estimate & { name: string, inconsistency: string | null })[], merged: MergedRate[] }} */
  const answer = await api("pools");
  byId("pools-note").textContent = answer.pools[0] ? basis(answer.pools[0]) : "";
  const rows = answer.pools.slice(0, 20).map((pool) => /** @type {[string, string][]} */ ([
    [short(pool.name), pool.inconsistency ?? ""],
    [metric(pool.hash_rate, "H/s"), range(pool)],
    [pool.reports ? `${pool.reports} reports` : "blocks alone", `${pool.level ? `${pool.level}, ` : ""}blocks: ${pool.blocks_found}`],
  ]));
  const merged = answer.merged.slice(0, 20).map((pool) => /** @type {[string, string][]} */ ([
    [short(pool.name), ""],
    [metric(pool.hash_rate, "H/s"), range(pool)],
    [`${pool.headers} shares`, ""],
  ]));
  const tables = [table(["Pool", "Hash rate", "Evidence"], rows)];
  if (merged.length) tables.push(table(["On Rootstock", "Merge-mined", "Evidence"], merged));
  return tables;
}

/** @returns {Promise<(Node | string)[]>} */
async function blocks() {
  /** @type {{ blocks: Block[] }} */
  const answer = await api("blocks");
  const sample = answer.blocks.find((block) => block.verdict)?.verdict;
  byId("blocks-note").textContent = sample
    ? `Risk on the ${sample.basis} basis, with the best and worst case, against the ${sample.pre_window} blocks before each. The limit is ${percent(sample.risk_limit)}.`
    : "";
  const rows = answer.blocks.slice(0, 8).map(({ height, pool, attribution, tag, verdict }) => {
    const state = !verdict ? "unknown" : verdict.release ? "release" : "waiting";
    return /** @type {[Node | string, string][]} */ ([
      [String(height), verdict ? `depth ${verdict.depth}, ${duration(verdict.seconds)}` : ""],
      [short(pool ?? "unknown"), attribution ? `by ${attribution.replace("-", " ")}` : (tag ?? "")],
      verdict ? [riskOf(verdict), riskRange(verdict)] : ["", ""],
      [element("strong", state, state), ""],
    ]);
  });
  return [table(["Block", "Pool", "Risk", "Verdict"], rows)];
}

/** @returns {Promise<(Node | string)[]>} */
async function branches() {
  /** @type {{ branches: { tip: string, fork_height: number, rival: Side, best: Side }[] }} */
  const answer = await api("branches");
  if (!answer.branches.length) return [element("p", "note", "The Bitcoin node knows of none in the last 200 blocks.")];
  /** @type {(work: Work, how: string) => string[]} */
  const proven = ({ work, low, high }, how) =>
    work ? [`${metric(work, "H")} ${how} (98% bounds ${metric(low, "H")} to ${metric(high, "H")})`] : [];
  /** @type {(side: Side) => [string, string]} */
  const cell = (side) => [
    `${side.blocks} blocks, ${side.shares} shares${side.merged_shares ? `, ${side.merged_shares} merged` : ""}`,
    [...proven(side.share_work, "reported"), ...proven(side.merged_work, "merge-mined")].join("; "),
  ];
  const rows = answer.branches.slice(0, 8).map((branch) => /** @type {[string, string][]} */ ([
    [`since ${branch.fork_height}`, short(branch.tip)],
    cell(branch.rival),
    cell(branch.best),
  ]));
  return [table(["Fork", "Work on the rival", "Work on the best chain"], rows)];
}

/**
 * Fills a part of the page. If that fails it shows why, so an old verdict never stays up.
 * @param {string} id
 * @param {() => Promise<(Node | string)[]>} draw
 */
async function fill(id, draw) {
  const asked = chosenTxid();
  const failed = (/** @type {Error} */ error) =>
    id === "alerts" ? [] : [element("span", "unknown", `Unknown: ${error.message}`)];
  const content = await draw().catch(failed);
  if (asked === chosenTxid()) byId(id).replaceChildren(...content);
}

async function refresh() {
  const parts = { status, alerts, payment, watches, chart: history, pools, blocks, branches };
  await Promise.all(Object.entries(parts).map(([id, draw]) => fill(id, draw)));
}

byId("check").addEventListener("submit", (event) => {
  event.preventDefault();
  location.hash = txidBox.value.trim();
});
window.addEventListener("hashchange", () => {
  txidBox.value = chosenTxid();
  byId("payment").replaceChildren();
  byId("check").scrollIntoView({ block: "nearest" });
  void refresh();
});
byId("login").addEventListener("submit", (event) => {
  event.preventDefault();
  sessionStorage.setItem("token", tokenBox.value.trim());
  void refresh();
});
series.addEventListener("change", () => void fill("chart", history));
txidBox.value = chosenTxid();

for (;;) {
  await refresh();
  await new Promise((resolve) => setTimeout(resolve, REFRESH_MS));
}
