// Keeps the page current, for the payment or invoice that its address names.

import { api } from "./api.js";
import { blockTable, branchTable, chainChart } from "./chain.js";
import { powerChart, riskChart } from "./evidence.js";
import { alerts, history, pools, status } from "./network.js";
import { invoices, meaningOf, verdictOf, watches } from "./orders.js";
import { byId, element, note } from "./text.js";

/**
 * @import { Block, Branch, Evidence } from "./api.js"
 * @import { Choice } from "./orders.js"
 * @import { Content } from "./text.js"
 */

const REFRESH_MS = 3000;

/** @returns {Choice | undefined} */
function chosen() {
  const query = new URLSearchParams(location.search);
  const [invoice, payment] = [query.get("invoice"), query.get("payment")];
  if (payment) return { kind: "payment", id: payment };
  return invoice ? { kind: "invoice", id: invoice } : undefined;
}

/**
 * Replaces a part of the page if it has changed, and keeps the keyboard's place in it.
 * @param {string} id
 * @param {Content} content
 */
function show(id, content) {
  const part = byId(id);
  const fresh = /** @type {HTMLElement} */ (part.cloneNode(false));
  fresh.append(...content);
  if (fresh.isEqualNode(part)) return;
  const focused = part.contains(document.activeElement) && document.activeElement?.getAttribute("href");
  part.replaceChildren(...fresh.childNodes);
  [...part.querySelectorAll("a")].find((link) => link.getAttribute("href") === focused)?.focus({ preventScroll: true });
}

/**
 * @param {Error} error
 * @returns {Content}
 */
function failure(error) {
  return [element("span", "note", `Unknown: ${error.message}.`)];
}

/**
 * Shows the chosen verdict and its evidence.
 * @returns {Promise<number | undefined>} The height of its block.
 */
async function showVerdict() {
  const choice = chosen();
  for (const id of ["verdict", "risk-card", "power-card"]) byId(id).hidden = !choice;
  if (!choice) return undefined;
  const { state, limit, block, summary, details } = await verdictOf(choice);
  const [tone, sign, advice] = meaningOf(state);
  byId("verdict").className = `card wide ${tone}`;
  document.title = `${advice} · Hashbeat`;
  show("headline", [`${sign} ${advice}`]);
  show("payment", summary);
  show("details", details.length ? details : [note("There are none until a block holds it.")]);
  try {
    /** @type {Evidence | undefined} */
    const evidence = block ? await api(`blocks/${block}/evidence`) : undefined;
    const none = state === "unknown" ? "There is nothing to draw without a verdict." : "This is drawn once a block holds the payment.";
    show("risk", evidence ? riskChart(evidence, limit, byId("risk").clientWidth) : [note(none)]);
    show("power", evidence ? powerChart(evidence.power) : [note(none)]);
    return evidence?.height;
  } catch (error) {
    for (const id of ["risk", "power"]) show(id, failure(/** @type {Error} */ (error)));
    return undefined;
  }
}

/** @param {Promise<number | undefined>} paid */
async function showChain(paid) {
  try {
    /** @type {[{ blocks: Block[] }, { branches: Branch[] }, number | undefined]} */
    const [{ blocks }, { branches }, height] = await Promise.all([api("blocks"), api("branches"), paid]);
    show("chain", chainChart(blocks, branches, height, byId("chain").clientWidth));
    show("blocks", blockTable(blocks));
    show("branches", branchTable(branches));
  } catch (error) {
    for (const id of ["chain", "blocks", "branches"]) show(id, failure(/** @type {Error} */ (error)));
  }
}

async function refresh() {
  const paid = showVerdict();
  const parts = Object.entries({ status, alerts, invoices, watches, chart: history, pools });
  await Promise.all([paid, showChain(paid), ...parts.map(async ([id, draw]) => show(id, await draw().catch(failure)))]);
}

/** Ends the wait for the next refresh. One runs at a time, so no old answer can overtake a new one. */
let wake = () => {};

byId("check").addEventListener("submit", (event) => {
  event.preventDefault();
  const id = /** @type {HTMLInputElement} */ (byId("txid")).value.trim();
  location.assign(`?${id.startsWith("inv-") ? "invoice" : "payment"}=${encodeURIComponent(id)}`);
});
byId("login").addEventListener("submit", (event) => {
  event.preventDefault();
  sessionStorage.setItem("token", /** @type {HTMLInputElement} */ (byId("token")).value.trim());
  wake();
});
byId("series").addEventListener("change", () => wake());
window.addEventListener("resize", () => wake());
// A page that comes back from the background or the browser's cache must not show an old verdict.
document.addEventListener("visibilitychange", () => {
  byId("verdict").className = "card wide";
  show("headline", ["Asking…"]);
  show("payment", []);
  wake();
});

for (;;) {
  /** @type {Promise<void>} */
  const woken = new Promise((resolve) => (wake = resolve));
  await refresh();
  await Promise.race([woken, new Promise((resolve) => setTimeout(resolve, REFRESH_MS))]);
}
