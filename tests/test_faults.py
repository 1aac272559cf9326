import pytest

from faults import SCENARIOS
from support import TARGETS, in_namespace, needs_namespaces


@needs_namespaces
@pytest.mark.parametrize("target", TARGETS)
@pytest.mark.parametrize("scenario", [each.__name__ for each in SCENARIOS])
def test_fault(scenario, target):
    in_namespace(f"faults.{scenario}", target)
