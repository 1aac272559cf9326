"""A JSON Schema of the network file. It knows each key's form, but not the rules between keys."""

from typing import Any

from p4mpls.model.network import Network
from p4mpls.model.section import Section

DIALECT = "https://json-schema.org/draft/2020-12/schema"


def json_schema(references: str = "#/$defs/", model: type[Section] | None = None) -> dict[str, Any]:
    schema = _loosened((model or Network).model_json_schema(ref_template=references + "{model}"))
    if switch := schema.get("$defs", {}).get("Switch"):
        space = switch["properties"]["label_spaces"]["additionalProperties"]
        space["properties"] = {"description": {"type": "string"}}
    return {"$schema": DIALECT, **schema, "title": "p4mpls network file"}


def _loosened(schema: Any) -> Any:
    """A single value may stand for a list of one."""
    if isinstance(schema, list):
        return [_loosened(item) for item in schema]
    if not isinstance(schema, dict):
        return schema
    made = {key: _loosened(value) for key, value in schema.items() if key != "title"}
    if isinstance(made.get("default"), dict | list):
        del made["default"]
    return {"anyOf": [made, made["items"]]} if made.get("type") == "array" else made
