"""The built-in switch forwards in several threads."""

from racing import race
from support import in_namespace, needs_namespaces


def test_threads_lose_no_count_token_or_register_update():
    race()


@needs_namespaces
def test_flows_keep_their_order_and_nothing_is_miscounted():
    in_namespace("thread_scenarios.flows_keep_their_order_and_nothing_is_miscounted")
