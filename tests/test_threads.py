import subprocess
import sys

_OVERLAPPING = """
import contextlib, os
os.environ["OPENBLAS_NUM_THREADS"] = "2"
from concurrent.futures import ThreadPoolExecutor
import scipy.linalg
from threadpoolctl import threadpool_info
from stemcore.runtime.threads import single_threaded_blas

def threads():
    return {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"}

before = threads()
with single_threaded_blas():
    assert threads() == {1}
with ThreadPoolExecutor(1) as first, ThreadPoolExecutor(1) as second:
    early, late = contextlib.ExitStack(), contextlib.ExitStack()
    first.submit(early.enter_context, single_threaded_blas()).result()
    assert first.submit(threads).result() == {1}
    second.submit(late.enter_context, single_threaded_blas()).result()
    first.submit(early.close).result()
    assert second.submit(threads).result() == {1}
    second.submit(late.close).result()
    assert threads() == before
"""


def test_any_thread_can_hold_blas_and_the_last_to_leave_lets_it_go():
    subprocess.run([sys.executable, "-c", _OVERLAPPING], check=True)
