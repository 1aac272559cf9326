"""Row B5, with BIRD and FRR as customers whose sessions run through the switch's ports."""

from bgp_peers import needs_peers
from support import in_namespace, needs_namespaces


@needs_namespaces
@needs_peers
def test_b5_two_customers_with_the_same_addresses():
    in_namespace("with_customers.two_customers", "builtin")
