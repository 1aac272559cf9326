// Asks for the status every second. A rate is the difference between two answers.
import {get, say, table} from "./common.js";
import {draw} from "./drawing.js";

const MOST_TUNNELS = 100;
const MOST_ERRORS = 15;

let before = {time: 0, counts: new Map()};

const number = value => value == null ? null : Math.round(value).toLocaleString("en");
const words = name => name.replaceAll("_", " ");
const row = (isBad, ...cells) => Object.assign(cells, {bad: isBad});
const fill = (id, ...content) => document.getElementById(id).replaceChildren(table(...content));

function trouble(tunnel) {
  const all = {
    "shut by its breaker": tunnel.shut, "unreachable": tunnel.reachable === false,
    "black hole for IPv6": tunnel.warning, "TTL exceeded": tunnel.ttl_exceeded, "congested": tunnel.congested,
    [tunnel.security?.trouble ?? "no session"]: tunnel.security?.trouble || tunnel.security?.ready === false,
  };
  return Object.keys(all).filter(name => all[name]).join(", ");
}

function show(status) {
  const counts = new Map();
  function rate(count, ...key) {
    const last = before.counts.get(key.join(" "));
    counts.set(key.join(" "), count);
    return count == null || last == null || count < last ? null : (count - last) / (status.time - before.time);
  }
  const each = name => status.switches.flatMap(it => it[name].map(item => ({...item, switch: it.name})));
  const total = (ports, name) => ports.some(port => port[name] == null) ? null : ports.reduce((sum, port) => sum + port[name], 0);

  const tunnels = each("tunnels").map(it => ({
    ...it, trouble: trouble(it),
    sentRate: rate(it.sent, it.switch, it.name, "sent"), receivedRate: rate(it.received, it.switch, it.name, "received"),
  }));
  draw(document.getElementById("drawing"), status.switches, tunnels);
  fill("tunnels", ["Switch", "Tunnel", "Type", "Local", "Remote", "Path MTU", "Sent pkt/s", "Received pkt/s", "State"],
    tunnels.map(it => row(it.trouble, it.switch, it.name, it.type, it.local, it.remote, it.path_mtu, number(it.sentRate), number(it.receivedRate), it.trouble || "ok")),
    "There are no tunnels.");
  fill("switches", ["Switch", "Address", "State", "Entries", "In pkt/s", "Out pkt/s", "Ports down"],
    status.switches.map(it => row(!it.in_sync, it.name, it.address,
      it.in_sync ? "in sync" : [it.state === "ready" ? "out of sync" : it.state, it.trouble].filter(Boolean).join(": "),
      number(it.entries), ...["received", "sent"].map(name => number(rate(total(it.ports, name), it.name, name))),
      it.ports.filter(port => port.up === false).map(port => port.port).join(", ") || null)));
  const drops = each("drops").map(it => ({...it, rate: rate(it.packets, it.switch, "drop", it.reason, "")}));
  fill("drops", ["Switch", "Reason", "Packets", "pkt/s"],
    drops.map(it => row(it.rate > 0, it.switch, words(it.reason), number(it.packets), number(it.rate))),
    "Nothing has been dropped.");
  const errors = each("recent_errors").sort((a, b) => b.time - a.time).slice(0, MOST_ERRORS);
  fill("errors", ["Time", "Switch", "Error", "VRF", "About a packet"],
    errors.map(it => [new Date(1000 * it.time).toLocaleTimeString("en-GB"), it.switch,
      words(it.error) + (it.mtu ? `, MTU ${it.mtu}` : ""), it.vrf, `${it.source} → ${it.destination}`]),
    "None has been sent.");

  const behind = status.switches.filter(it => !it.in_sync).length;
  const cut = status.switches.some(it => it.tunnels.length === MOST_TUNNELS) ? `; only the first ${MOST_TUNNELS} tunnels of a switch are shown` : "";
  say(`Revision ${status.revision}; ${status.switches.length - behind} of ${status.switches.length} switches in sync${cut}`, behind > 0);
  before = {time: status.time, counts};
}

for (;;) {
  try {
    show(await get(`v1/status?tunnels=${MOST_TUNNELS}`));
  } catch (error) {
    say(`The controller does not answer, so this is out of date (${error.message})`, true);
  }
  await new Promise(resolve => setTimeout(resolve, 1000));
}
