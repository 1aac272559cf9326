"""Who is making a change."""

from contextvars import ContextVar

# The name of the request's token. The change's task and its threads inherit it.
AUTHOR: ContextVar[str | None] = ContextVar("author", default=None)
