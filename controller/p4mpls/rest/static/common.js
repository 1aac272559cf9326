// Everything that comes from the controller goes into the page as text, and never as markup.

const SVG_TAGS = new Set(["g", "path", "rect", "text", "title"]);

export function make(tag, attributes, ...children) {
  const node = SVG_TAGS.has(tag)
    ? document.createElementNS("http://www.w3.org/2000/svg", tag)
    : document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}

// A row is a list of cells. One with `bad` set is shown in red.
export function table(titles, rows, whenEmpty) {
  if (!rows.length) return make("p", {class: "soft"}, whenEmpty);
  const head = make("tr", {}, ...titles.map(title => make("th", {}, title)));
  const body = rows.map(row =>
    make("tr", row.bad ? {class: "bad"} : {}, ...row.map(cell => make("td", {}, cell ?? "–"))));
  return make("table", {}, head, ...body);
}

export function say(text, isBad = false) {
  const summary = document.getElementById("summary");
  summary.textContent = text;
  summary.className = isBad ? "bad" : "";
}

function askForToken() {
  const field = make("input", {type: "password", id: "token", autocomplete: "off"});
  const form = make("form", {}, make("label", {}, "Token ", field), " ", make("button", {}, "Use it"));
  document.getElementById("summary").after(form);
  say(sessionStorage.token ? "That token is wrong." : "This controller needs its token.", true);
  field.focus();
  return new Promise(resolve => form.addEventListener("submit", event => {
    event.preventDefault();
    sessionStorage.token = field.value.trim().replace(/[^!-~]/g, "?");
    form.remove();
    resolve();
  }));
}

export async function get(path) {
  for (;;) {
    const headers = sessionStorage.token ? {Authorization: `Bearer ${sessionStorage.token}`} : {};
    const reply = await fetch(path, {headers, signal: AbortSignal.timeout(10000)});
    if (reply.ok) return reply.json();
    if (reply.status !== 401) throw new Error((await reply.json()).error);
    await askForToken();
  }
}
