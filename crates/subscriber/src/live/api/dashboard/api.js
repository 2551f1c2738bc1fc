// Asks the subscriber. openapi.json describes each answer in full.

/**
 * @typedef {{ hash_rate: number, low: number, high: number, alpha: number, method: string,
 *   blocks: number, seconds: number, blocks_found: number, reports: number, level: string | null }} Estimate
 * @typedef {{ release: boolean, depth: number, basis: string, method: string, risk: Record<string, number>,
 *   risk_limit: number, seconds: number, pre_window: number, reporting: number, merge_mining: number,
 *   missing: number, assumptions: string }} Verdict
 * @typedef {{ state: string, reason: string, stands: boolean, risk_limit: number,
 *   expected_wait_seconds: number | null, expected_depth: number | null, released_by: "cost" | "risk" | null }} Answer
 * @typedef {Answer & { txid: string, labels: string[], block: string | null, depth: number, risk: number,
 *   verdict: Verdict | null }} Payment
 * @typedef {{ txid: string, amount_sat: number, state: string, block: string | null, depth: number, risk: number,
 *   late: boolean }} Output
 * @typedef {Answer & { id: string, label: string | null, address: string, amount_sat: number, paid_sat: number,
 *   expires_ms: number | null, outputs: Output[] }} Invoice
 * @typedef {{ hash: string, height: number, timestamp: number, arrival_ms: number | null, pool: string | null,
 *   attribution: string | null, tag: string | null, verdict: Verdict | null }} Block
 * @typedef {{ work: number, low: number, high: number }} Work
 * @typedef {{ blocks: number, shares: number, share_work: Work, merged_shares: number, merged_work: Work }} Side
 * @typedef {{ tip: string, fork_height: number, rival: Side, best: Side }} Branch
 * @typedef {{ depth: number, seconds: number, risk: number }} Step
 * @typedef {{ name: string | null, seen: number, unseen: number, missing: number }} PoolPower
 * @typedef {{ source: string | null, pools: PoolPower[] }} Power
 * @typedef {{ height: number, began_ms: number, confirmations: Step[], now: Step, power: Power }} Evidence
 */

import { byId } from "./text.js";

/**
 * @template T
 * @param {string} path
 * @returns {Promise<T>}
 */
export async function api(path) {
  const token = sessionStorage.getItem("token");
  const headers = token ? { authorization: `Bearer ${token}` } : undefined;
  const response = await fetch(`v1/${path}`, { headers, signal: AbortSignal.timeout(8000) }).catch(() => {
    throw new Error("the subscriber does not answer");
  });
  byId("login").hidden = response.status !== 401;
  const answer = await response.json().catch(() => {
    throw new Error(`the subscriber is down or busy (status ${response.status})`);
  });
  if (!response.ok) throw new Error(answer.error);
  return answer;
}
