from concurrent.futures import ThreadPoolExecutor

from threadpoolctl import threadpool_limits

from dpfm_runtime.threads import _controller, single_threaded_blas


def blas_threads():
    return {each["num_threads"] for each in _controller().select(user_api="blas").info()}


def limited():
    with single_threaded_blas():
        return blas_threads()


def test_a_worker_can_limit_blas_after_the_main_thread_has():
    with threadpool_limits(2, "blas"), ThreadPoolExecutor(1) as pool:
        before = blas_threads()
        assert limited() == pool.submit(limited).result() == {1}
        assert blas_threads() == before
