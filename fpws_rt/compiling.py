"""How a kernel is compiled and cached, and how many threads it takes."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any

import numba
from threadpoolctl import ThreadpoolController

_ONE_CALL_AT_A_TIME = threading.Lock()  # numba's workqueue layer aborts on concurrent calls
_IMPLICIT_LOOPS = ("comprehension", "reduction", "inplace_binop", "setitem", "numpy", "stencil")


def cached(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """Compile a function, and keep the result on disk.

    The cache goes to NUMBA_CACHE_DIR, beside the source, or to the user's cache folder: the first
    that is writable. Where none is, the kernel is compiled in each process. numba notices changes
    only in the kernel's own file, so all that a kernel calls belongs in that file.
    """
    kernel = numba.njit(function, nogil=True, error_model="numpy", **options)
    with suppress(RuntimeError):
        kernel.enable_caching()
    return kernel


def threaded(function: Callable[..., Any]) -> Callable[..., Any]:
    """`cached`, with its `prange` loop on threads. Call it within `kernel_threads`."""
    return cached(function, parallel=dict.fromkeys(_IMPLICIT_LOOPS, False))


@contextmanager
def kernel_threads() -> Iterator[int]:
    """The threads for one call of a kernel.

    A process sets its share of the cores once, on BLAS, and the kernels follow.
    """
    with _ONE_CALL_AT_A_TIME:
        available = numba.get_num_threads()
        threads = min([available, *(pool["num_threads"] for pool in _blas().info())])
        numba.set_num_threads(threads)
        try:
            yield threads
        finally:
            numba.set_num_threads(available)


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")
