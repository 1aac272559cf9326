"""Routes that BGP has learned, as the RIB holds them."""

from collections.abc import Mapping
from typing import Any

from p4mpls.model.network import Route, RoutePath
from p4mpls.model.plain_entries import PlainReader
from p4mpls.model.values import known_prefix
from p4mpls.rib.slots import Slot

# One next hop: the keys of a route that say where it leads, and the labels that it pushes.
LearnedHop = tuple[Mapping[str, Any], tuple[int, ...]]

# How far a learned route is from the wire. Its next hop is looked for only among nearer routes,
# so that no two can take turns at hiding each other's.
DIRECT, INDIRECT, VPN = 0, 1, 2


class Learned(Route):
    """A route from BGP. It is never validated, and no rule judges it."""

    __slots__ = ("recipe",)


# What a learned route is made of: its next hops, its depth, and whether its family has labels.
Recipe = tuple[tuple[LearnedHop, ...], int, bool]

_get_recipe, _set_recipe = vars(Learned)["recipe"].__get__, vars(Learned)["recipe"].__set__
_READER = PlainReader(Learned)


def recipe_of(route: object) -> Recipe:
    return _get_recipe(route)  # type: ignore[no-any-return]


def depth_of(route: object) -> int:
    return recipe_of(route)[1] if type(route) is Learned else DIRECT


def is_labelled_unicast(route: object) -> bool:
    return type(route) is Learned and recipe_of(route)[1] != VPN and recipe_of(route)[2]


def learned_route(slot: Slot, recipe: Recipe) -> Learned:
    hops = recipe[0]
    fields: dict[str, Any] = {"prefix": known_prefix(*slot[1:]), "vrf": slot[0]}
    if len(hops) == 1:
        fields.update(hops[0][0], push=hops[0][1])
    else:
        fields["paths"] = tuple(RoutePath.model_construct(**way, push=push) for way, push in hops)
    made = _READER.make(fields)
    _set_recipe(made, recipe)
    return made
