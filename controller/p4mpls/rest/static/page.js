// Asks for the status every second. A rate is the difference between two answers.
import {get, say, table} from "./common.js";
import {draw} from "./drawing.js";

const MOST_TUNNELS = 100;
const MOST_PORTS = 200;
const MOST_ERRORS = 15;

let before = {time: 0, counts: new Map()};

const number = value => value == null ? null : Math.round(value).toLocaleString("en");
const words = name => name.replaceAll("_", " ");
const row = (isBad, ...cells) => Object.assign(cells, {bad: isBad});
const fill = (id, ...content) => document.getElementById(id).replaceChildren(table(...content));
// A port is not missed if all its interfaces are disabled.
const isDown = port => port.up === false && port.disabled.length < port.interfaces.length;

const GNMI = {following: "followed by gNMI", absent: "unknown: the switch has no gNMI", failing: "unknown: gNMI fails", asking: "asking"};

// A last column for descriptions, if there are any.
function described(titles, items, cells, whenEmpty) {
  const any = items.some(it => it.description);
  const rows = items.map(it => Object.assign(cells(it), any ? {[titles.length]: it.description ?? ""} : {}));
  return [any ? [...titles, "Description"] : titles, rows, whenEmpty];
}

function portDescription(port) {
  const texts = Object.entries(port.descriptions);
  return texts.map(([name, text]) => port.interfaces.length > 1 ? `${name}: ${text}` : text).join("; ");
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
    ...it, trouble: it.enabled ? it.troubles.join(", ") : "",
    sentRate: rate(it.sent, it.switch, it.name, "sent"), receivedRate: rate(it.received, it.switch, it.name, "received"),
  }));
  draw(document.getElementById("drawing"), status.switches, tunnels);
  fill("tunnels", ...described(
    ["Switch", "Tunnel", "Type", "Local", "Remote", "State", "Sent pkt/s", "Received pkt/s", "Path MTU (outer packet)", "Tunnel MTU (fits inside)"],
    tunnels,
    it => row(it.trouble, it.switch, it.name, it.type, it.local, it.remote + (it.underlay === "default" ? "" : ` in ${it.underlay}`),
      it.health, number(it.sentRate), number(it.receivedRate), it.path_mtu || null, it.mtu || null),
    "There are no tunnels."));
  fill("switches", ...described(["Switch", "Address", "State", "Entries", "In pkt/s", "Out pkt/s", "Ports down", "Port state"],
    status.switches,
    it => row(!it.in_sync || it.trouble, it.name, it.address,
      [it.in_sync ? "in sync" : it.state === "ready" ? "out of sync" : it.state, it.trouble].filter(Boolean).join(": "),
      number(it.entries), ...["received", "sent"].map(name => number(rate(total(it.ports, name), it.name, name))),
      it.ports.filter(isDown).map(port => port.port).join(", ") || null, GNMI[it.gnmi])));
  const ports = each("ports");
  fill("ports", ...described(["Switch", "Port", "Interfaces", "State", "Received", "Sent", "Lost"],
    ports.slice(0, MOST_PORTS).map(it => ({...it, description: portDescription(it)})),
    it => row(isDown(it), it.switch, it.port, it.interfaces.map(name => it.disabled.includes(name) ? `${name} (disabled)` : name).join(", "),
      it.up == null ? null : it.up ? "up" : "down", number(it.received), number(it.sent), number(it.lost)),
    "There are no ports."));
  const losses = each("losses").map(it => ({...it, reason: `port ${it.port}: ${it.cause.replaceAll("-", " ")}`}));
  const drops = [...each("drops"), ...losses].map(it => ({...it, rate: rate(it.packets, it.switch, "drop", it.reason, "")}));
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
  const fewer = ports.length > MOST_PORTS ? `; only the first ${MOST_PORTS} ports are shown` : "";
  say(`Revision ${status.revision}; ${status.switches.length - behind} of ${status.switches.length} switches in sync${cut}${fewer}`, behind > 0);
  document.getElementById("description").textContent = status.description ?? "";
  document.getElementById("failed").hidden = !status.failed_tasks.length;
  fill("tasks", ["Task", "Failures", "Last at", "Error"],
    status.failed_tasks.map(it => row(true, it.task, number(it.count), new Date(1000 * it.time).toLocaleString("en-GB"), it.error)));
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
