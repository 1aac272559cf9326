import os

import pytest
from hypothesis import settings

from own_network import enter_own_network

os.environ.setdefault("GRPC_VERBOSITY", "NONE")
os.environ.setdefault("GRPC_ENABLE_FORK_SUPPORT", "0")
for name in ("TOKEN", "READ_TOKEN", "TOKENS_FILE", "URL", "CA", "STORE", "LOG_FORMAT"):
    os.environ.pop(f"P4MPLS_{name}", None)
os.environ.pop("NOTIFY_SOCKET", None)
if "-Werror" not in (flags := os.environ.get("P4MPLS_CFLAGS", "")).split():
    os.environ["P4MPLS_CFLAGS"] = f"-Werror {flags}"
if "PYTEST_XDIST_WORKER" not in os.environ:
    os.environ["P4MPLS_TESTS_ISOLATED"] = "yes" if enter_own_network() else ""

pytest.register_assert_rewrite("support", "running")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")
