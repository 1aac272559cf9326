"""The methods that `Item` had as a named tuple."""

from typing import Any

from p4mpls.service.objects import Item


def get(self: Item, index: int | slice) -> Any:
    return tuple(self)[index]


def as_dict(self: Item) -> dict[str, Any]:
    return {"model": self.model, "text": self.text}


def replace(self: Item, **changes: Any) -> Item:
    return Item(**as_dict(self) | changes)
