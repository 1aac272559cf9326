"""The network file's `service_port`."""

from typing import Annotated

from pydantic import AfterValidator

from p4mpls.model.quoting import quoted
from p4mpls.model.section import Described
from p4mpls.model.values import Text, integer

_LONGEST_NAME = 15


def _linux_name(name: str) -> str:
    is_plain = name.isascii() and name.isprintable() and not set(name) & set(" /:")
    if not (is_plain and 0 < len(name) <= _LONGEST_NAME) or name in (".", ".."):
        raise ValueError(
            f"{quoted(name)} is not a Linux interface's name, which has 1 to {_LONGEST_NAME}"
            " characters and no space, slash or colon"
        )
    return name


class ServicePort(Described):
    """A switch's port, and the Linux interface of the controller's machine that is cabled to it."""

    port: Annotated[int, integer(0, 510)]
    interface: Annotated[Text, AfterValidator(_linux_name)]
