"""Ctrl-C ends every wait of the main thread.

`_thread.interrupt_main` only sets Python's flag and wakes no wait, on any system, which is how Ctrl-C acts on Windows.
"""

import _thread
import signal
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from stemcore.runtime.parallel import run_all, run_tasks
from stemcore.runtime.waiting import holding, result_of, wait_until


def on_a_helper(block):
    both = threading.Barrier(2, timeout=30)

    def task():
        both.wait()
        if threading.current_thread() is not threading.main_thread():
            block()

    run_all(task, [(), ()], 2)


def for_the_next_task(block):
    list(run_tasks(block, [(), ()], 2, None))


def for_tasks_that_are_abandoned(block):
    begun = threading.Event()
    results = run_tasks(lambda task: task(), [(begun.wait,), (lambda: begun.set() or block(),)], 2, None)
    next(results)
    results.close()


def for_a_future(block):
    result_of(ThreadPoolExecutor(1).submit(block))


def for_an_event(block):
    done = threading.Event()
    threading.Thread(target=lambda: block() or done.set()).start()
    wait_until(done.wait)


def for_a_lock(block):
    lock = threading.Lock()
    lock.acquire()
    threading.Thread(target=lambda: block() or lock.release()).start()
    with holding(lock):
        pass


@pytest.mark.parametrize(
    "wait", [on_a_helper, for_the_next_task, for_tasks_that_are_abandoned, for_a_future, for_an_event, for_a_lock]
)
def test_ctrl_c_ends_the_wait_while_the_work_goes_on(wait):
    released = threading.Event()
    ended = threading.Event()

    def block():
        released.wait(20)
        ended.set()

    handler = signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's background job ignores Ctrl-C
    try:
        with pytest.raises(KeyboardInterrupt):
            threading.Timer(0.5, _thread.interrupt_main).start()
            wait(block)
        assert not ended.is_set()
    finally:
        released.set()
        signal.signal(signal.SIGINT, handler)
