import fuzz


def test_one_round_of_each_target_without_the_sanitizers(tmp_path):
    assert list(fuzz.fuzz(0, 1, tmp_path / "last").values()) == [fuzz.ROUND] * len(fuzz.TARGETS)
