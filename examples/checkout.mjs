// A shop that ships an order when Hashbeat says so. It needs Node.js 20 and nothing else.
//
//   hashbeat subscribe ... --webhook http://127.0.0.1:8080/hashbeat --webhook-secret-file secret
//   node examples/checkout.mjs secret
//   curl -d ADDRESS http://127.0.0.1:8080/orders/42
//
// SHOP_PORT, SUBSCRIBER_URL and SUBSCRIBER_TOKEN_FILE change where it listens, and whom it asks.

import { createHmac, timingSafeEqual } from "node:crypto";
import { readFileSync } from "node:fs";
import { createServer } from "node:http";

const HASHBEAT = process.env.SUBSCRIBER_URL ?? "http://127.0.0.1:8339";
const PRICE_SAT = 250_000;
const MAX_BODY = 262_144;
const secret = readFileSync(process.argv[2] ?? "secret", "utf8").trim();
const tokenFile = process.env.SUBSCRIBER_TOKEN_FILE;
const token = tokenFile ? readFileSync(tokenFile, "utf8").trim() : "";
/**
 * For each order that was shipped, its invoices that are released. An event can come twice, so a real
 * shop keeps this in its database.
 * @type {Map<string, Set<string>>}
 */
const shipped = new Map();

/**
 * Call this before you show the customer where to pay. Calling it again does no harm: the same address
 * gives the same invoice, and a fresh one a second invoice, of which the customer may pay either.
 * @param {string} order
 * @param {string} address A fresh one from your wallet.
 * @returns {Promise<number>} An HTTP status.
 */
async function bill(order, address) {
  const response = await fetch(`${HASHBEAT}/v1/invoices`, {
    method: "POST",
    headers: { "content-type": "application/json", authorization: `Bearer ${token}` },
    body: JSON.stringify({ address, amount_sat: PRICE_SAT, label: order, expires_in: 900 }),
  });
  if (!response.ok) console.error(`order ${order} has no invoice: ${await response.text()}`);
  return response.status;
}

/**
 * @param {Buffer} body
 * @param {string} signature
 * @returns {number} An HTTP status.
 */
function receive(body, signature) {
  const expected = Buffer.from(`sha256=${createHmac("sha256", secret).update(body).digest("hex")}`);
  const given = Buffer.from(signature);
  if (given.length !== expected.length || !timingSafeEqual(given, expected)) return 401;

  /** @type {{ type: string, invoice?: { id: string, label: string | null, reason: string } }} */
  const { type, invoice } = JSON.parse(body.toString());
  // Alerts have no invoice, and one that somebody else made may have no label.
  if (!invoice?.label) return 200;
  const order = invoice.label;
  const released = shipped.get(order);
  if (type === "invoice.release") {
    console.log(`${released ? "keep" : "ship"} order ${order}: ${invoice.reason}`);
    shipped.set(order, (released ?? new Set()).add(invoice.id));
  } else if (!released) {
    console.log(`hold order ${order}: ${invoice.reason}`);
  } else if (released.delete(invoice.id) && released.size === 0) {
    console.log(`recall order ${order}: ${invoice.reason}`);
  }
  return 200;
}

/**
 * @param {import("node:http").IncomingMessage} request
 * @returns {Promise<number>} An HTTP status.
 */
async function handle(request) {
  let body = Buffer.alloc(0);
  for await (const chunk of request) {
    body = Buffer.concat([body, chunk]);
    if (body.length > MAX_BODY) return 413;
  }
  if (request.url === "/hashbeat") return receive(body, String(request.headers["hashbeat-sig"]));
  const order = request.url?.match(/^\/orders\/([\w-]+)$/)?.[1];
  return order ? bill(order, body.toString().trim()) : 404;
}

const port = Number(process.env.SHOP_PORT ?? 8080);
createServer(async (request, response) => response.writeHead(await handle(request).catch(() => 502)).end()).listen(
  port,
  "127.0.0.1",
  () => console.log(`the shop is open on ${port}`),
);
