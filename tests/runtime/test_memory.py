from stemcore.runtime.memory import in_passing, remembered


class Owner:
    pass


def test_only_what_is_first_built_in_passing_is_forgotten():
    owner = Owner()
    remembered(owner, "old", lambda: 1)
    with in_passing(owner, ["old", "new"]):
        assert [remembered(owner, key, lambda: 2) for key in ("old", "new", "other")] == [1, 2, 2]
        assert remembered(owner, "new", lambda: 3) == 2
    assert [remembered(owner, key, lambda: 4) for key in ("old", "new", "other")] == [1, 4, 2]
