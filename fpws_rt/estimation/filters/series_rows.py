"""The compiled loops between one transform for each frame and every pixel's series.

A term's field is Σ weights[term, i] · spectrum[index[pixel, term, i]] over i = 0, 1. Complex
arrays over frames come as [..., real and imaginary part, frames], so that frames fill the vectors.
"""

from numba import prange

from fpws_rt.arrays import ComplexArray, FloatArray, IntArray
from fpws_rt.compiling import threaded


@threaded
def series_rows(
    spectra: FloatArray, index: IntArray, weights: ComplexArray, along: FloatArray, rows: FloatArray
) -> None:
    """The derivative of Re(conj(along) · field) by each term's real and imaginary coefficient.

    `along` is [pixels, 2, frames] and `rows` is [pixels, 2 × terms, frames].
    """
    for pixel in prange(len(index)):
        x, y = along[pixel, 0], along[pixel, 1]
        for term in range(len(weights)):
            a, b = spectra[index[pixel, term, 0]], spectra[index[pixel, term, 1]]
            u, v = weights[term, 0], weights[term, 1]
            by_real, by_imag = rows[pixel, 2 * term], rows[pixel, 2 * term + 1]
            for t in range(len(x)):
                real = u.real * a[0, t] - u.imag * a[1, t] + v.real * b[0, t] - v.imag * b[1, t]
                imag = u.real * a[1, t] + u.imag * a[0, t] + v.real * b[1, t] + v.imag * b[0, t]
                by_real[t] = x[t] * real + y[t] * imag
                by_imag[t] = y[t] * real - x[t] * imag


@threaded
def series_sums(
    spectra: FloatArray,
    index: IntArray,
    weights: ComplexArray,
    coefficients: ComplexArray,
    sums: FloatArray,
) -> None:
    """Add the field of `coefficients[pixels, terms]` to `sums[pixels, 2, frames]`."""
    for pixel in prange(len(index)):
        x, y = sums[pixel, 0], sums[pixel, 1]
        for term in range(len(weights)):
            a, b = spectra[index[pixel, term, 0]], spectra[index[pixel, term, 1]]
            u = coefficients[pixel, term] * weights[term, 0]
            v = coefficients[pixel, term] * weights[term, 1]
            for t in range(len(x)):
                real = u.real * a[0, t] - u.imag * a[1, t] + v.real * b[0, t] - v.imag * b[1, t]
                imag = u.real * a[1, t] + u.imag * a[0, t] + v.real * b[1, t] + v.imag * b[0, t]
                x[t] += real
                y[t] += imag
