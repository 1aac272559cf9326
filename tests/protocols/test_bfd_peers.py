"""Row O1 against other people's BFD."""

import os
import shutil
from pathlib import Path

import pytest

from bfd_scenarios import BFDD
from bgp_peers import needs_gobgpd
from support import in_namespace, needs_namespaces

pytestmark = [needs_namespaces, needs_gobgpd]

needs_bird = pytest.mark.skipif(not shutil.which("bird"), reason="needs Debian's bird2")
needs_bfdd = pytest.mark.skipif(
    not BFDD.exists() or os.geteuid() != 0, reason="needs Debian's frr, and root for its bfdd"
)


@pytest.mark.skipif(not os.access(Path("/dev/net/tun"), os.W_OK), reason="needs /dev/net/tun")
@pytest.mark.parametrize(
    "kind", [pytest.param("bird", marks=needs_bird), pytest.param("frr", marks=needs_bfdd)]
)
def test_sessions_come_up_go_down_come_back_and_outlast_a_restart(kind):
    in_namespace("bfd_scenarios.comes_up_goes_down_and_comes_back", kind)


@needs_bird
def test_a_bgp_session_ends_with_its_bfd_and_comes_back():
    in_namespace("bfd_scenarios.bgp_follows_bfd")
