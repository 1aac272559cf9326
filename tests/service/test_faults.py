import pytest

import faults
import restarts
from support import TARGETS, in_namespace, needs_namespaces


@needs_namespaces
@pytest.mark.parametrize("target", TARGETS)
@pytest.mark.parametrize(
    "scenario",
    [f"{each.__module__}.{each.__name__}" for each in faults.SCENARIOS + restarts.SCENARIOS],
)
def test_fault(scenario, target):
    in_namespace(scenario, target)
