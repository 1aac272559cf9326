// Shows the OpenAPI document: each route, and then each kind of body.
import {get, make, say, table} from "./common.js";

function form(schema) {
  if (schema.$ref) {
    const name = schema.$ref.split("/").pop();
    return [make("a", {href: `#${name}`}, name)];
  }
  if (schema.anyOf) {
    const choices = schema.anyOf.filter(each => each.type !== "null");
    if (choices[0].type === "array") return form(choices[0]);
    return choices.flatMap((each, index) => [index ? " or " : "", ...form(each)]);
  }
  if (schema.type === "array") return ["a list of ", ...form(schema.items)];
  if (schema.additionalProperties?.constructor === Object) return ["a map of ", ...form(schema.additionalProperties)];
  if (schema.enum || "const" in schema) return [(schema.enum ?? [schema.const]).join(", ")];
  if ("maximum" in schema) return [`${schema.minimum} to ${schema.maximum}`];
  return [schema.examples ? `such as ${schema.examples[0]}` : schema.type ?? "anything"];
}

const described = schema => make("span", {}, ...form(schema ?? {}));
const inJson = part => part?.content?.["application/json"]?.schema;

function route(method, path, operation) {
  const inputs = (operation.parameters ?? []).map(it => [it.name, it.in, described(it.schema), it.description ?? ""]);
  if (operation.requestBody) inputs.push(["body", "JSON or YAML", described(inJson(operation.requestBody)), ""]);
  const replies = Object.entries(operation.responses).map(([code, it]) => [code, it.description, inJson(it) ? described(inJson(it)) : ""]);
  return make("details", {},
    make("summary", {}, make("b", {}, method.toUpperCase()), make("code", {}, path), make("span", {class: "soft"}, operation.summary)),
    make("div", {}, table(["Input", "In", "Form", ""], inputs, "It takes no input."), table(["Status", "Meaning", "Body"], replies)));
}

function body(name, schema) {
  const keys = Object.entries(schema.properties ?? {}).map(([key, it]) =>
    [key, described(it), schema.required?.includes(key) ? "required" : String(it.default ?? "")]);
  return make("section", {id: name}, make("h2", {}, name), keys.length ? table(["Key", "Form", "Default"], keys) : described(schema));
}

const api = await get("/openapi.json");
const groups = new Map();
for (const [path, operations] of Object.entries(api.paths))
  for (const [method, operation] of Object.entries(operations))
    groups.set(operation.tags[0], [...groups.get(operation.tags[0]) ?? [], route(method, path, operation)]);
say(api.info.description);
document.getElementById("api").append(
  ...[...groups].map(([name, routes]) => make("section", {class: "wide"}, make("h2", {}, name), ...routes)),
  ...Object.entries(api.components.schemas).map(([name, schema]) => body(name, schema)));
