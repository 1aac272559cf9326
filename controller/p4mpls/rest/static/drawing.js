// Switches stand on an ellipse, with one curve for each tunnel or pair of tunnels between them.
import {make} from "./common.js";

const WIDTH = 1000;
const MOST_OUTSIDE = 12;  // Far ends that are no switch of this network.
const MOST_NOTES = 16;    // With more curves than this, each has its note only as a tooltip.
const GAP = 36;           // Between curves that join the same two nodes.

function gather(switches, tunnels) {
  const nodes = new Map(switches.map(each => [each.name, {label: each.name, bad: !each.in_sync, note: each.in_sync ? "" : each.state === "ready" ? "out of sync" : each.state}]));
  const links = new Map();
  for (const tunnel of tunnels) {
    const far = tunnel.far_end ? tunnel.far_end.switch : ` ${tunnel.remote}`;
    if (!nodes.has(far)) {
      if (nodes.size >= switches.length + MOST_OUTSIDE) continue;
      nodes.set(far, {label: tunnel.remote, outside: true, note: ""});
    }
    const ends = [`${tunnel.switch} ${tunnel.name}`, tunnel.far_end ? `${far} ${tunnel.far_end.tunnel}` : ""];
    const key = ends.sort().join("\n");
    if (!links.has(key)) links.set(key, {ends: [tunnel.switch, far].sort(), tunnels: []});
    links.get(key).tunnels.push(tunnel);
  }
  return [nodes, [...links.values()]];
}

function curve(link, from, to, offset, withNote) {
  const [dx, dy] = [to.x - from.x, to.y - from.y];
  const length = Math.hypot(dx, dy) || 1;
  const [x, y] = [(from.x + to.x) / 2 - dy / length * offset, (from.y + to.y) / 2 + dx / length * offset];
  const [pullX, pullY] = [2 * x - (from.x + to.x) / 2, 2 * y - (from.y + to.y) / 2];
  const rate = link.tunnels.reduce((sum, each) => sum + (each.sentRate ?? 0), 0);
  const least = (title, key) => {
    const sizes = link.tunnels.map(each => each[key]).filter(Boolean);
    return sizes.length && `${title} ${Math.min(...sizes)}`;
  };
  const trouble = link.tunnels.map(each => each.trouble).find(Boolean);
  const note = [link.tunnels[0].name, least("path MTU", "path_mtu"), least("tunnel MTU", "mtu"), `${Math.round(rate).toLocaleString("en")} pkt/s`, trouble, link.tunnels.some(each => !each.enabled) && "disabled"]
    .filter(Boolean).join(" · ");
  return make("g", {class: trouble ? "bad" : rate ? "busy" : ""},
    make("title", {}, note),
    make("path", {d: `M${from.x} ${from.y} Q${pullX} ${pullY} ${to.x} ${to.y}`}),
    make("text", {x, y: y - 10, class: "note"}, withNote ? note : ""));
}

function box(node) {
  const label = node.label.length > 24 ? `${node.label.slice(0, 23)}…` : node.label;
  const width = Math.max(76, 24 + 7.5 * label.length);
  return make("g", {class: node.outside ? "outside" : node.bad ? "bad" : ""},
    make("title", {}, node.label),
    make("rect", {x: node.x - width / 2, y: node.y - 18, width, height: 36, rx: 8}),
    make("text", {x: node.x, y: node.y}, label),
    make("text", {x: node.x, y: node.y + 30, class: "note"}, node.note));
}

export function draw(svg, switches, tunnels) {
  const [nodes, links] = gather(switches, tunnels);
  const height = nodes.size > 2 ? 440 : Math.min(440, 90 + GAP * links.length);
  [...nodes.values()].forEach((node, index) => {
    const angle = Math.PI + 2 * Math.PI * index / nodes.size;
    node.x = WIDTH / 2 + (nodes.size > 1 ? WIDTH / 2 - 120 : 0) * Math.cos(angle);
    node.y = height / 2 + (height / 2 - 45) * Math.sin(angle);
  });
  const pairs = new Map();
  for (const link of links) pairs.set(link.ends.join("\n"), [...pairs.get(link.ends.join("\n")) ?? [], link]);
  const curves = [...pairs.values()].flatMap(group => group.map((link, index) => {
    const offset = (index - (group.length - 1) / 2) * Math.min(GAP, 300 / group.length);
    return curve(link, ...link.ends.map(name => nodes.get(name)), offset, links.length <= MOST_NOTES);
  }));
  svg.setAttribute("viewBox", `0 0 ${WIDTH} ${height}`);
  svg.replaceChildren(...curves, ...[...nodes.values()].map(box));
}
