"""`--store URL`, whose password must not stay where other users can read it."""

import os
import re
import sys

VARIABLE = "P4MPLS_STORE"


def concealed(url: str) -> str:
    """Call it first. If the command line shows a password, the command starts again without it.

    The URL then comes by the environment, from which it is taken so that no child inherits it.
    """
    os.environ.pop(VARIABLE, None)
    given = sys.orig_argv
    # A URL that is mistyped may have a password too, so this errs on the side of hiding.
    if not re.search(r":.*:.*@|password|%|^(?!postgres(ql)?://)", url, re.DOTALL):
        return url
    pairs = zip(["", *given], given, [*given[1:], ""], strict=False)
    kept = [
        word
        for before, word, after in pairs
        if ("--store", url) not in ((before, word), (word, after)) and word != f"--store={url}"
    ]
    if kept != given:
        os.execve(sys.executable, [sys.executable, *kept[1:]], os.environ | {VARIABLE: url})
    return url
