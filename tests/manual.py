"""Reads the examples of a page of the manual, and compares their output with what it shows."""

import re

from support import ROOT


def blocks(page):
    """The language and the text of each fenced block."""
    return re.findall(r"(?ms)^```(\w*)\n(.*?)^```$", (ROOT / page).read_text())


def shows(shown, printed):
    """Whether the lines shown are among those printed, in order.

    Within a line, `...` stands for any text. With no line of only `...`, no line is left out.
    """
    wanted = [line for line in shown.splitlines() if line.strip() != "..."]
    patterns = [".*".join(map(re.escape, line.split("..."))) for line in wanted]
    lines = printed.splitlines()
    if len(wanted) == len(shown.splitlines()) and len(lines) != len(wanted):
        return False
    rest = iter(lines)
    return all(any(re.fullmatch(pattern, line) for line in rest) for pattern in patterns)
