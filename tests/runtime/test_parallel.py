import threading

import pytest

from stemcore.runtime.parallel import allowing, in_parts, run_all


def test_results_keep_the_order_of_their_tasks_when_tasks_start_more():
    def products(factor):
        return run_all(lambda other: factor * other, [(other,) for other in range(4)], 3)

    assert run_all(products, [(factor,) for factor in range(3)], 2) == [[0, 0, 0, 0], [0, 1, 2, 3], [0, 2, 4, 6]]


def test_the_caller_is_one_of_the_threads():
    both = threading.Barrier(2, timeout=30)
    threads = run_all(lambda: (both.wait(), threading.current_thread())[1], [(), ()], 2)
    assert len(set(threads)) == 2 and threading.current_thread() in threads


@pytest.mark.parametrize("is_the_callers", [True, False])
def test_a_failure_on_either_thread_is_raised(is_the_callers):
    both = threading.Barrier(2, timeout=30)
    caller = threading.current_thread()

    def task():
        both.wait()
        if (threading.current_thread() is caller) == is_the_callers:
            raise KeyError("failed")

    with pytest.raises(KeyError, match="failed"):
        run_all(task, [(), ()], 2)


def test_parts_cover_the_count_and_use_one_thread_unless_more_are_allowed():
    with allowing(2):
        assert in_parts(lambda part: part, 7, 3) == [slice(0, 3), slice(3, 6), slice(6, 7)]
    assert set(in_parts(lambda _: threading.current_thread(), 50, 1)) == {threading.current_thread()}
