"""Matrix steps that stay sound when the matrix is nearly singular, and small when it is large."""

import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, suppress
from functools import cache
from typing import Any

import numpy as np
from scipy.linalg import lapack
from threadpoolctl import ThreadpoolController

from fieldfleet.arrays import Floats
from fieldfleet.model.covariance import Covariance

# Rows handled at once: enough for BLAS to run at speed, few enough to stay in cache.
BLOCK = 128


def slices(count: int, size: int = BLOCK) -> Iterator[slice]:
    return (slice(start, min(start + size, count)) for start in range(0, count, size))


def cholesky(matrix: Floats) -> Floats:
    """The lower factor, after adding as little to the diagonal as rounding makes necessary."""
    with suppress(np.linalg.LinAlgError):
        return np.linalg.cholesky(matrix)
    scale = float(np.abs(matrix.diagonal()).max(initial=0)) or 1.0
    for jitter in np.logspace(-14, 0, 8):
        with suppress(np.linalg.LinAlgError):
            return np.linalg.cholesky(matrix + jitter * scale * np.eye(len(matrix)))
    raise FloatingPointError("a covariance is no longer positive semidefinite")


def whitener(matrix: Floats) -> Floats:
    """L⁻¹ for matrix = LLᵀ."""
    if not len(matrix):
        return matrix
    factor = cholesky(matrix)
    # numpy and scipy each bring a BLAS, and two pools of threads fight for the cores.
    with single_thread():
        return np.asarray(lapack.dtrtri(factor, lower=1)[0])


def mirror(matrix: Floats) -> Floats:
    """Copies the upper triangle over the lower, in place."""
    for part in slices(len(matrix)):
        mirror_rows(matrix, part)
    return matrix


def mirror_rows(matrix: Floats, part: slice) -> None:
    matrix[part.stop :, part] = matrix[part, part.stop :].T
    corner = matrix[part, part]
    corner[...] = np.triu(corner) + np.triu(corner, 1).T


def whole(covariance: Covariance) -> Floats:
    everywhere = np.arange(len(covariance.diagonal()))
    matrix = np.empty((len(everywhere), len(everywhere)))
    for part in slices(len(everywhere)):
        matrix[part, part.start :] = covariance.block(everywhere[part], everywhere[part.start :])
    return mirror(matrix)


def nearest_covariance(matrix: Floats, scale: float) -> Floats:
    """The matrix without its negative eigenvalues, unless they are mere rounding of `scale`."""
    try:
        np.linalg.cholesky(matrix + np.diag(np.full(len(matrix), 1e-12 * scale)))
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(matrix)
        lacking = vectors[:, values < 0] * np.sqrt(-values[values < 0])
        return np.asarray(matrix + lacking @ lacking.T)
    return matrix


@cache
def _thread_pools() -> Any:
    return ThreadpoolController()


def blas_threads() -> int:
    """The most of any, as some packages bring a BLAS that was built for one thread."""
    pools = _thread_pools().select(user_api="blas").lib_controllers
    return max((int(each.num_threads) for each in pools), default=1)


class _SingleThread:
    """BLAS has one setting for the whole process, so only the last to leave may restore it."""

    def __init__(self) -> None:
        self._lock, self._inside, self._restore = threading.Lock(), 0, ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._inside:
                self._restore.enter_context(_thread_pools().limit(limits=1, user_api="blas"))
            self._inside += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._inside -= 1
            if not self._inside:
                self._restore.close()


_SINGLE_THREAD = _SingleThread()


def single_thread() -> AbstractContextManager[Any]:
    """For work on small matrices, where waking BLAS threads costs more than they give."""
    return _SINGLE_THREAD
