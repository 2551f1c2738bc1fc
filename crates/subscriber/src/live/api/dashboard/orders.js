// Payments and invoices: one verdict in full, and the lists of the newest.

import { api } from "./api.js";
import { counted, duration, element, note, percent, short, table } from "./text.js";

/**
 * @import { Invoice, Payment, Verdict } from "./api.js"
 * @import { Content } from "./text.js"
 * @typedef {{ kind: "payment" | "invoice", id: string }} Choice
 * @typedef {{ state: string, limit: number, block: string | null, summary: Content, details: Content }} Shown
 */

/** For each state: its tone, its sign and what a shop is to do. @type {Record<string, [string, string, string]>} */
const STATES = {
  release: ["good", "✓", "Safe to ship"],
  waiting: ["open", "…", "Do not ship yet"],
  unconfirmed: ["open", "…", "Do not ship yet: not in a block"],
  underpaid: ["open", "!", "Do not ship: underpaid"],
  unseen: ["open", "…", "Do not ship yet: no payment seen"],
  withdrawn: ["bad", "✕", "Do not ship: the payment is withdrawn"],
  expired: ["bad", "✕", "Do not ship: the invoice has expired"],
};
const TESTS = { cost: "the cost test: an attack would lose money", risk: "the risk test" };
const LISTED = 8;

/**
 * @param {string} state
 * @returns {[string, string, string]}
 */
export function meaningOf(state) {
  return STATES[state] ?? ["bad", "?", "Do not ship: no answer just now"];
}

/**
 * @param {string} state
 * @returns {HTMLElement}
 */
export function badge(state) {
  const [tone, sign] = meaningOf(state);
  return element("strong", `state ${tone}`, `${sign} ${state}`);
}

/**
 * @param {Choice["kind"]} kind
 * @param {string} id
 * @param {string} [text]
 * @returns {HTMLElement}
 */
function link(kind, id, text = short(id)) {
  const made = element("a", "", text);
  made.setAttribute("href", `?${kind}=${encodeURIComponent(id)}`);
  return made;
}

/**
 * @param {[string, Node | string | null | undefined][]} pairs One with no value is left out.
 * @returns {HTMLElement}
 */
function facts(pairs) {
  const shown = pairs.flatMap(([name, value]) =>
    value ? [element("div", "", element("dt", "", name), element("dd", "", value))] : [],
  );
  return element("dl", "facts", ...shown);
}

/**
 * @param {Payment | Invoice} answer
 * @param {{ depth: number, risk: number } | undefined} confirmed
 * @returns {[string, Node | string | null | undefined][]}
 */
function progress({ state, risk_limit: limit, expected_wait_seconds: wait, expected_depth: depth, released_by: test }, confirmed) {
  return [
    ["Confirmations", confirmed && String(confirmed.depth)],
    ["Risk", confirmed && percent(confirmed.risk)],
    ["Your limit", test === "cost" ? null : percent(limit)],
    ["Released by", test && TESTS[test]],
    ["Probably needs", state === "waiting" && depth ? counted(depth, "confirmation") : null],
    ["Expected wait", state !== "waiting" ? null : wait !== null ? `about ${duration(wait)}` : "no end in sight"],
    ["State", badge(state)],
  ];
}

/**
 * @param {Verdict | null} verdict
 * @returns {Content}
 */
function method(verdict) {
  if (!verdict) return [];
  const risks = Object.entries(verdict.risk).map(([basis, risk]) => `${basis} ${percent(risk)}`);
  return [
    `The risk on each basis: ${risks.join(", ")}. The ${verdict.basis} basis decides, by the ${verdict.method} method, ` +
      `and counts ${percent(verdict.missing)} of the hash power as mining in secret.`,
    `The ${duration(verdict.seconds)} since its parent block are compared with the ${verdict.pre_window} blocks before, in ` +
      `which ${percent(verdict.reporting)} of the hash power reported and ${percent(verdict.merge_mining)} merge-mined.`,
    `Assumed: ${verdict.assumptions}`,
  ].map(note);
}

/**
 * @param {string} txid
 * @returns {Promise<Shown>}
 */
async function payment(txid) {
  /** @type {Payment} */
  const answer = await api(`payments/${encodeURIComponent(txid)}`);
  const { state, reason, verdict, labels } = answer;
  const summary = [
    element("p", "", reason),
    facts([...progress(answer, verdict ? answer : undefined), ["Order", labels.join(", ")]]),
    note(`Transaction ${answer.txid}. What it pays, and to whom, is not checked: an invoice does that.`),
  ];
  return { state, limit: answer.risk_limit, block: verdict && answer.block, summary, details: method(verdict) };
}

/**
 * @param {string} id
 * @returns {Promise<Shown>}
 */
async function invoice(id) {
  /** @type {Invoice} */
  const answer = await api(`invoices/${encodeURIComponent(id)}`);
  const { state, reason, outputs, expires_ms: expiry } = answer;
  // As in its reason, the newest output in the invoice's own state explains it.
  const confirmed = outputs.filter((output) => output.block && output.depth && !output.late).sort((a, b) => a.depth - b.depth);
  const deciding = confirmed.find((output) => output.state === state) ?? confirmed[0];
  const summary = [
    element("p", "", reason),
    facts([["Paid", paid(answer)], ...progress(answer, deciding), ["Order", answer.label]]),
    note(`Invoice ${answer.id}, to ${answer.address}${expiry ? `, to be paid by ${new Date(expiry).toLocaleString()}` : ""}.`),
  ];
  const rows = outputs.map((output) => /** @type {[Node | string, string][]} */ ([
    [link("payment", output.txid), counted(output.amount_sat, "satoshi") + (output.late ? ", late" : "")],
    [badge(output.state), counted(output.depth, "confirmation")],
  ]));
  /** @type {Verdict | null} */
  const verdict = deciding ? await api(`blocks/${deciding.block}/risk`).catch(() => null) : null;
  const details = [...(rows.length ? [table(["Paid by", "State"], rows)] : []), ...method(verdict)];
  return { state, limit: answer.risk_limit, block: deciding?.block ?? null, summary, details };
}

/**
 * @param {Invoice} answer
 * @returns {string}
 */
function paid(answer) {
  return `${answer.paid_sat.toLocaleString("en")} of ${answer.amount_sat.toLocaleString("en")}\u00a0sat`;
}

/**
 * Never fails: an error is an answer of `unknown`, so an old verdict never stays up.
 * @param {Choice} choice
 * @returns {Promise<Shown>}
 */
export function verdictOf({ kind, id }) {
  return (kind === "invoice" ? invoice(id) : payment(id)).catch((/** @type {Error} */ error) => (
    { state: "unknown", limit: 0, block: null, summary: [element("p", "", `Unknown: ${error.message}.`)], details: [] }
  ));
}

/** @returns {Promise<Content>} */
export async function invoices() {
  /** @type {{ total: number, invoices: Invoice[] }} */
  const answer = await api(`invoices?count=${LISTED}`);
  if (!answer.total) return [note("None yet. To make one: hashbeat invoice ADDRESS --amount-sat 250000")];
  const rows = answer.invoices.map((one) => /** @type {[Node | string, string][]} */ ([
    [link("invoice", one.id, one.label || short(one.id)), paid(one)],
    [badge(one.state), one.released_by ? `by ${one.released_by}` : ""],
  ]));
  return [table(["Invoice", "State"], rows), note(`The newest ${rows.length} of ${answer.total}.`)];
}

/** @returns {Promise<Content>} */
export async function watches() {
  /** @type {{ total: number, watches: Payment[] }} */
  const answer = await api(`watches?count=${LISTED}`);
  if (!answer.total) return [note("None yet. To watch one: hashbeat wait TXID")];
  const rows = answer.watches.map(({ txid, labels, state, depth, risk, verdict, released_by: test }) => /** @type {[Node | string, string][]} */ ([
    [link("payment", txid), (labels[0] ?? "") + (labels.length > 1 ? ` and ${labels.length - 1} more` : "")],
    [badge(state), verdict ? `${test ? `by ${test}, ` : ""}${counted(depth, "confirmation")}, risk ${percent(risk)}` : ""],
  ]));
  return [table(["Transaction", "State"], rows), note(`The newest ${rows.length} of ${answer.total}.`)];
}
