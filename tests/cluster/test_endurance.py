"""The first few of the faults that `make faults` has fifty of, with a short lease."""

from cluster_faults import FAULTS, endure
from clusters import cluster_of, lease_of
from postgres import postgres  # noqa: F401


def test_two_faults_of_each_kind_break_no_promise(tmp_path_factory, postgres):  # noqa: F811
    with cluster_of(tmp_path_factory.mktemp("e"), postgres, 3, lease_of(1.5)) as cluster:
        outcomes, takeovers = endure(cluster.start(), 2 * len(FAULTS), seed=1)
    assert outcomes[200] and outcomes[422] and outcomes[503]
    assert [len(each) for each in takeovers.values()] == [2, 2, 2]
