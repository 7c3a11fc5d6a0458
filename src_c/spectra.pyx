"""The arithmetic of characteristic equations, at many complex points at once."""

import numpy as np

from libc.math cimport INFINITY, atan2, cos, exp, fabs, hypot, log, sin

from cepi._kernels.dense cimport data
from cepi._kernels.watch cimport Watch, check, start_watch

cdef enum:
    DEGREE = 16


cdef inline double complex pair(double real, double imaginary) noexcept nogil:
    cdef double complex z
    (<double*>&z)[0], (<double*>&z)[1] = real, imaginary
    return z


cdef inline double size_of(double complex z) noexcept nogil:
    return fabs(z.real) + fabs(z.imag)


cdef inline double complex times(double complex a, double complex b) noexcept nogil:
    """The product, without C's slow care for infinities."""
    return pair(a.real * b.real - a.imag * b.imag, a.real * b.imag + a.imag * b.real)


cdef inline double complex inverse(double complex z) noexcept nogil:
    cdef double scale = 1 / size_of(z), a = z.real * scale, b = z.imag * scale
    scale /= a * a + b * b
    return pair(a * scale, -b * scale)


cdef inline double complex exponential(double complex z) noexcept nogil:
    cdef double size = exp(z.real)
    return pair(size * cos(z.imag), size * sin(z.imag))


cdef void determinant(double complex* a, double complex* b, Py_ssize_t n, double complex* out) noexcept nogil:
    """Eliminate in a matrix `a` and its derivative `b` together, for log det and the derivative of that."""
    cdef Py_ssize_t i, j, k, best
    cdef double complex product = 1, slope = 0, reciprocal, factor, change
    cdef double logarithm = 0, size
    for k in range(n):
        best = k
        for i in range(k + 1, n):
            if size_of(a[i * n + k]) > size_of(a[best * n + k]):
                best = i
        if best != k:
            product = -product
            for j in range(k, n):
                a[k * n + j], a[best * n + j] = a[best * n + j], a[k * n + j]
                b[k * n + j], b[best * n + j] = b[best * n + j], b[k * n + j]
        if size_of(a[k * n + k]) < 1e-300:
            out[0], out[1] = -INFINITY, INFINITY
            return
        reciprocal, product = inverse(a[k * n + k]), times(product, a[k * n + k])
        slope = slope + times(b[k * n + k], reciprocal)
        size = size_of(product)
        if not 1e-50 < size < 1e50:
            logarithm += log(size)
            product = pair(product.real / size, product.imag / size)
        for i in range(k + 1, n):
            if size_of(a[i * n + k]) + size_of(b[i * n + k]) == 0:
                continue
            factor = times(a[i * n + k], reciprocal)
            change = times(b[i * n + k] - times(factor, b[k * n + k]), reciprocal)
            for j in range(k + 1, n):
                b[i * n + j] = b[i * n + j] - times(factor, b[k * n + j]) - times(change, a[k * n + j])
                a[i * n + j] = a[i * n + j] - times(factor, a[k * n + j])
    out[0] = pair(logarithm + log(hypot(product.real, product.imag)), atan2(product.imag, product.real))
    out[1] = slope


def log_determinants(values, slopes):
    """For each matrix and its derivative, which are overwritten: log det, and the derivative of that."""
    cdef Py_ssize_t k, n = values.shape[1], count = values.shape[0]
    result = np.zeros((count, 2), dtype=complex)
    cdef double complex* a = <double complex*>data(values, "Zd", count * n * n)
    cdef double complex* b = <double complex*>data(slopes, "Zd", count * n * n)
    cdef double complex* out = <double complex*>data(result, "Zd", 0)
    cdef Watch watch = start_watch(None)
    with nogil:
        for k in range(count if n else 0):
            check(&watch, 2 * n * n * n, 0)
            determinant(a + k * n * n, b + k * n * n, n, out + 2 * k)
    return result[:, 0], result[:, 1]


cdef void moments(double complex z, double complex* m) noexcept nogil:
    """m[j] = the mean over -1 < x < 1 of P_j(x) exp(-z (1 + x)), for j up to DEGREE.

    These are exp(-z) times modified spherical Bessel functions. Their recurrence is stable upwards only for large z.
    """
    cdef double size = hypot(z.real, z.imag)
    cdef double complex ratio = 0, reciprocal = 0, far = exponential(-2 * z), first, second = 0
    cdef int j
    if size > 1:
        reciprocal = inverse(z)
        first = times(1 - far, reciprocal) * 0.5
        second = times(first - (1 + far) * 0.5, reciprocal)
    else:
        first = 1
        for j in range(9, 0, -1):
            first = 1 + times(times(z, z), first) * (1.0 / (2 * j * (2 * j + 1)))
        first = times(first, exponential(-z))
    m[0] = first
    if size > 30:
        m[1] = second
        for j in range(1, DEGREE):
            m[j + 1] = m[j - 1] + times(reciprocal, m[j]) * (2 * j + 1)
        return
    for j in range(DEGREE + 6 + <int>(1.3 * size), 0, -1):
        ratio = -times(z, inverse(2 * j + 1 - times(z, ratio)))
        if j <= DEGREE:
            m[j] = ratio
    # The first of them has zeros on the imaginary axis, near which the second anchors the ratios better.
    m[1] = second if size > 1 and size_of(second) > size_of(first) else times(first, m[1])
    for j in range(2, DEGREE + 1):
        m[j] = times(m[j], m[j - 1])


cdef void panel_moments(double complex z, double length, double complex* m, double complex* slopes) noexcept nogil:
    """The integrals over 0 < s < length of exp(-z s) times each Legendre polynomial, and their derivatives by z."""
    cdef int j
    moments(z * (0.5 * length), m)
    for j in range(DEGREE + 1):
        m[j] = m[j] * length
    for j in range(DEGREE):
        slopes[j] = (m[j] + (m[j + 1] * (j + 1) + m[j - 1 if j else 0] * j) * (1.0 / (2 * j + 1))) * (-0.5 * length)


cdef inline double complex combine(const double* coefficients, const double complex* m) noexcept nogil:
    cdef double real = 0, imaginary = 0
    cdef int j
    for j in range(DEGREE):
        real += coefficients[j] * m[j].real
        imaginary += coefficients[j] * m[j].imag
    return pair(real, imaginary)


def transfer(points, panel_lengths, carried, series, start, bint forced):
    """The Laplace transform of a linear system that is carried along panels, exact for any z, with its derivative.

    The system has d states, r outputs and c inputs, and its states begin as `start` (d, c). Across panel p they are
    multiplied by ``carried[p]`` (d, d) and delayed by its length. ``series[p]`` holds Legendre coefficients of
    responses against the time elapsed: (r, d) from the states to the outputs, and then, if the inputs also act after
    the start (`forced`), (d, c) from the inputs to the next states and (r, c) from them to the outputs.

    The result has shape (2, z, r + d, c): values and derivatives, of the outputs and then of the last states.
    """
    cdef Py_ssize_t d = start.shape[0], c = start.shape[1], panels = len(series), entries = series.shape[1]
    cdef Py_ssize_t k, p, i, j, q, size, count = len(points)
    cdef Py_ssize_t r = (entries - d * c) // (d + c) if forced else entries // d
    result, scratch = np.zeros((2, count, r + d, c), dtype=complex), np.empty((2, d * c), dtype=complex)
    cdef const double complex* z = <double complex*>data(points, "Zd", count)
    cdef const double* lengths = <double*>data(panel_lengths, "d", panels)
    cdef const double* factors = <double*>data(carried, "d", panels * d * d)
    cdef const double* responses = <double*>data(series, "d", panels * entries * DEGREE)
    cdef const double* first = <double*>data(start, "d", d * c)
    cdef double complex* out = <double complex*>data(result, "Zd", 0)
    cdef double complex* following = <double complex*>data(scratch, "Zd", 0)
    cdef double complex m[DEGREE + 1]
    cdef double complex slopes[DEGREE + 1]
    cdef double complex a, b, delay = 1
    cdef double complex* value
    cdef double complex* slope
    cdef const double* row
    cdef Watch watch = start_watch(None)
    size = r * c
    with nogil:
        for k in range(count):
            check(&watch, panels * (300 + 20 * entries), 0)
            value, slope = out + k * (r + d) * c, out + (count + k) * (r + d) * c
            for i in range(d * c):
                value[size + i] = first[i]
            for p in range(panels):
                if p == 0 or lengths[p] != lengths[p - 1]:
                    panel_moments(z[k], lengths[p], m, slopes)
                    delay = exponential(z[k] * -lengths[p])
                for i in range(r * d):
                    row = responses + (p * entries + i) * DEGREE
                    if row[0] == 0 and row[1] == 0 and row[2] == 0:
                        continue
                    a, b, q = combine(row, m), combine(row, slopes), size + i % d * c
                    for j in range(c):
                        value[i // d * c + j] += times(a, value[q + j])
                        slope[i // d * c + j] += times(a, slope[q + j]) + times(b, value[q + j])
                for i in range(d):
                    for j in range(c):
                        a, b = 0, 0
                        for q in range(d):
                            a = a + value[size + q * c + j] * factors[(p * d + i) * d + q]
                            b = b + slope[size + q * c + j] * factors[(p * d + i) * d + q]
                        following[i * c + j] = times(a, delay)
                        following[(d + i) * c + j] = times(b - a * lengths[p], delay)
                for i in range(d * c):
                    value[size + i], slope[size + i] = following[i], following[d * c + i]
                for i in range((d + r) * c if forced else 0):
                    row = responses + (p * entries + r * d + i) * DEGREE
                    if row[0] != 0 or row[1] != 0 or row[2] != 0:
                        q = size + i if i < d * c else i - d * c
                        value[q] += combine(row, m)
                        slope[q] += combine(row, slopes)
    return result
