"""The errors of the built-in switch."""


class SwitchError(Exception):
    """Something that the user can put right. The message names the cause."""


class Unsupported(SwitchError):
    """The program uses a part of v1model that this switch does not have."""

    def __init__(self, what: str) -> None:
        super().__init__(f"the built-in switch does not support {what}")


class Refusal(Exception):
    """A P4Runtime request or update is refused with a google.rpc.Code."""

    def __init__(self, code: int, message: str) -> None:
        super().__init__(message)
        self.code = code
