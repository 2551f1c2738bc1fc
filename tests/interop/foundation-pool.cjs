// Runs the foundation-stratum library as a pool on a private signet, on loopback.
// Usage: node foundation-pool.cjs STRATUM_PORT RPC_PORT DIFFICULTY

const { Server } = require("node:net");
const stratum = require("foundation-stratum");

const [port, rpcPort, difficulty] = process.argv.slice(2).map(Number);

// Replaces a method with one that is given the original, bound, before its own arguments.
function wrap(object, name, wrapper) {
  const original = object[name];
  object[name] = function (...args) {
    return wrapper(original.bind(this), ...args);
  };
}

// The library would listen on every interface.
wrap(Server.prototype, "listen", (listen, at, ready) => listen(at, "127.0.0.1", ready));

const options = {
  primary: {
    address: "mipcBbFg9gMiCh81Kj8tqqdgoZub1ZJRfn",
    recipients: [],
    daemons: [{ host: "127.0.0.1", port: rpcPort, username: "u", password: "p" }],
    coin: {
      name: "Bitcoin",
      version: 2,
      segwit: true,
      asicboost: true,
      rewards: {},
      algorithms: Object.fromEntries(["mining", "block", "coinbase"].map((use) => [use, "sha256d"])),
    },
  },
  ports: [
    {
      port,
      enabled: true,
      difficulty: { initial: difficulty, minimum: difficulty, maximum: difficulty, targetTime: 15, retargetTime: 90, variance: 0.3 },
    },
  ],
  settings: { blockRefreshInterval: 100, jobRebroadcastTimeout: 60, connectionTimeout: 600 },
  banning: { time: 600, purgeInterval: 300 },
};
const authoriseAnyone = (...args) => args.at(-1)({ authorized: true, error: null });
const pool = stratum.create(options, {}, authoriseAnyone, () => {});

pool.on("log", (level, text) => console.log(level, text));
pool.on("started", () => {
  // The miner stalls on an error of two items, so each gets a third.
  wrap(pool.manager, "processShare", (judge, ...share) => {
    const result = judge(...share);
    return result.error ? { ...result, error: [...result.error, null] } : result;
  });
});
pool.setupPool();
// Bitcoin Core gives a signet template only to a caller that names the rule.
wrap(pool.primary.daemon, "cmd", (call, method, params, ...rest) =>
  call(method, method === "getblocktemplate" ? [{ ...params[0], rules: ["segwit", "signet"] }] : params, ...rest),
);
