// Asks for the status every second. A rate is the difference between two answers.
import {get, say, table} from "./common.js";
import {draw} from "./drawing.js";

const MOST_TUNNELS = 100;
const MOST_PORTS = 200;
const MOST_ERRORS = 15;
const MOST_ROUTES = 20;
// Finding these takes a pass over all that BGP has received.
const ROUTES_EVERY_MS = 10000;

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

function duration(seconds) {
  const clock = new Date(1000 * seconds).toISOString().slice(11, 19);
  return seconds < 86400 ? clock : `${Math.floor(seconds / 86400)}d ${clock}`;
}

function showPeers(speakers) {
  document.getElementById("bgp").hidden = !speakers.length;
  fill("peers", ...described(
    ["Switch", "Peer", "Address", "AS", "VRF", "State", "Up for", "Received", "Accepted", "Installed", "No room", "Announced", "Last error"],
    speakers.flatMap(it => it.bgp.peers.map(peer => ({...peer, switch: it.name}))),
    it => row(it.no_room > 0 || !["established", "disabled"].includes(it.state), it.switch, it.name, it.address, String(it.as), it.vrf,
      it.state + (it.stale ? `, ${number(it.stale)} routes stale` : ""), it.uptime == null ? null : duration(it.uptime),
      ...["received", "accepted", "installed", "no_room", "announced"].map(name => number(it[name])), it.last_error),
    "There are no peers."));
}

async function showLeftOut(speakers) {
  const some = speakers.filter(it => it.bgp.peers.some(peer => peer.installed < peer.received));
  const lists = await Promise.all(some.map(async it => {
    const page = await get(`v1/switches/${encodeURIComponent(it.name)}/status/bgp-routes?installed=false&limit=${MOST_ROUTES}`);
    const rows = page.items.map(route => [it.name, route.peer, route.rd || null, route.prefix, route.vrf, route.next_hop, route.reason]);
    return page.next_cursor ? [...rows, [it.name, "…", "", "", "", "", "p4mpls show bgp-routes --not-installed lists them all"]] : rows;
  }));
  document.getElementById("left-out").hidden = !lists.flat().length;
  fill("learned", ["Switch", "Peer", "RD", "Prefix", "VRF", "Next hop", "Reason"], lists.flat());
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
  const wires = each("pseudowires");
  document.getElementById("wired").hidden = !wires.length;
  fill("pseudowires", ...described(["Switch", "Interface", "Label", "Sends by", "State", "Sent frames/s", "Received frames/s", "Largest frame"],
    wires,
    it => row(it.state === "down", it.switch, it.interface, it.label,
      it.resolution.next_hops.filter(hop => hop.active).map(hop => hop.tunnel ?? hop.via ?? hop.interface).join(", ") || null,
      [it.state, it.reason].filter(Boolean).join(": "),
      ...["sent", "received"].map(name => number(rate(it[name], it.switch, "pseudowire", it.interface, name))), it.largest_frame)));
  const inCluster = cell => status.cluster ? [cell] : [];
  fill("switches", ...described(["Switch", ...inCluster("Node"), "Address", "State", "Entries", "In pkt/s", "Out pkt/s", "Ports down", "Port state"],
    status.switches,
    it => row(!it.in_sync || it.trouble, it.name, ...inCluster(it.node), it.address,
      [it.in_sync ? "in sync" : it.state === "ready" ? "out of sync" : it.state, it.trouble].filter(Boolean).join(": "),
      number(it.entries), ...["received", "sent"].map(name => number(rate(total(it.ports, name), it.name, name))),
      it.ports.filter(isDown).map(port => port.port).join(", ") || null, GNMI[it.gnmi])));
  const sessions = each("bfd");
  document.getElementById("bfd-section").hidden = !sessions.length;
  fill("bfd", ...described(["Switch", "Kind", "Over", "Remote", "State", "For seconds", "Detection ms", "Flaps"], sessions,
    it => row(it.state !== "up", it.switch, it.kind, it.over, it.remote,
      words([it.state, it.diagnostic].filter(Boolean).join(": ")), number(it.seconds), number(it.detection_ms), number(it.flaps))));
  const failovers = each("failovers").sort((a, b) => b.time - a.time).slice(0, MOST_ERRORS);
  document.getElementById("failovers-section").hidden = !failovers.length;
  fill("failovers", ["Time", "Switch", "Paths by", "Event", "Cause", "Groups"],
    failovers.map(it => [new Date(1000 * it.time).toLocaleTimeString("en-GB"), it.switch, it.path, it.event, it.cause, number(it.groups)]));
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

for (let routesDue = 0; ;) {
  try {
    const status = await get(`v1/status?tunnels=${MOST_TUNNELS}`);
    const speakers = status.switches.filter(it => it.bgp);
    show(status);
    showPeers(speakers);
    if (performance.now() >= routesDue) {
      await showLeftOut(speakers);
      routesDue = performance.now() + ROUTES_EVERY_MS;
    }
  } catch (error) {
    say(`The controller does not answer, so this is out of date (${error.message})`, true);
  }
  await new Promise(resolve => setTimeout(resolve, 1000));
}
