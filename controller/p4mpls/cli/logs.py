"""`--log-format json`: all that a server writes to standard error, as one object to a line."""

import json
import logging
import sys
import threading
from datetime import UTC, datetime
from enum import StrEnum
from typing import Annotated

import typer

log = logging.getLogger("p4mpls")


class LogFormat(StrEnum):
    """How `run` and `switch` write their logs."""

    text = "text"
    json = "json"


class JsonFormatter(logging.Formatter):
    """A line is ASCII, whatever the message has."""

    def format(self, record: logging.LogRecord) -> str:
        when = datetime.fromtimestamp(record.created, UTC)
        line = {
            "time": when.isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "logger": record.name,
            "message": record.getMessage(),
        }
        if record.exc_info:
            line["traceback"] = self.formatException(record.exc_info)
        return json.dumps(line)


def is_json() -> bool:
    return any(isinstance(each.formatter, JsonFormatter) for each in logging.root.handlers)


def warn(text: str) -> None:
    """For what a command prints bare, unless its log is JSON."""
    if is_json():
        log.warning("%s", text)
    else:
        print(text, file=sys.stderr)


def _choose(chosen: LogFormat) -> str:
    if chosen is LogFormat.json:
        (handler := logging.StreamHandler()).setFormatter(JsonFormatter())
        logging.basicConfig(handlers=[handler], force=True)
        logging.captureWarnings(True)
        sys.excepthook = lambda kind, error, _: log.critical("it has crashed", exc_info=error)
        threading.excepthook = lambda it: log.error("a thread has crashed", exc_info=it.exc_value)
    return chosen.value


# Reading this option is what sets the log up.
LogOption = Annotated[
    LogFormat,
    typer.Option(
        envvar="P4MPLS_LOG_FORMAT",
        case_sensitive=False,
        callback=_choose,
        help="Of standard error.",
    ),
]
