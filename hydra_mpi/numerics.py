"""Array types, the one transform between channels and delays, and complex noise."""

from typing import Any

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray
from scipy import fft

Real = NDArray[np.float64]
Complex = NDArray[np.complex128]
Mask = NDArray[np.bool_]
Index = NDArray[np.intp]
Arrays = dict[str, NDArray[Any]]


def to_delay(field: NDArray[Any]) -> Complex:
    """Apply the unitary transform `T` to the last axis. Delays come out ascending."""
    return _rotated(fft.fft(field, norm="ortho"), (field.shape[-1] + 1) // 2)


def to_channel(spectrum: NDArray[Any]) -> Complex:
    """Apply `T†`, the inverse of `to_delay`, to the last axis."""
    return fft.ifft(_rotated(spectrum, spectrum.shape[-1] // 2), norm="ortho", overwrite_x=True)


def power(values: NDArray[Any]) -> Real:
    """Return the squared modulus, without the square root that `abs` takes."""
    return values.real**2 + values.imag**2


def complex_normal(rng: Generator, shape: tuple[int, ...]) -> Complex:
    """Draw `CN(0, 1)`."""
    return (np.sqrt(0.5) * rng.standard_normal((*shape, 2))).view(complex)[..., 0]


def _rotated(values: NDArray[Any], first: int) -> NDArray[Any]:
    # `fftshift` does the same, but costs as much as a small transform.
    return np.concatenate([values[..., first:], values[..., :first]], axis=-1)


def eigh(matrix: NDArray[Any]) -> tuple[Real, NDArray[Any]]:
    """Return a Hermitian matrix's ascending eigenvalues and its eigenvectors, as NumPy does.

    NumPy's divide and conquer fails on about one in 10⁵ of the covariances of a range of delays,
    whose eigenvalues lie in tight clusters. The slower QR iteration does not.
    """
    try:
        return np.linalg.eigh(matrix)
    except np.linalg.LinAlgError:
        from scipy import linalg

        return linalg.eigh(matrix, driver="ev")  # type: ignore[no-any-return]
