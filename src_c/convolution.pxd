# Convolutions inside a time loop. At each level a piece takes in frame[source] and adds to frame[target] the sum of
# weights[j] * (the value taken in `wait` + j levels ago).

from cepi._kernels.vectors cimport Vectors


cdef enum Kind:
    FEW          # A plain loop.
    DIRECT       # A vector dot product.
    WINDOW       # Geometric weights: a running sum that restarts once a window, so nothing is ever subtracted.
    RECURSIVE    # Geometric weights without end.
    PARTITIONED  # A dot product for the newest values, and transforms of ever larger blocks for the older ones.

cdef enum:
    HEAD = 64  # The smallest block.
    MOST_TIERS = 6

cdef struct Tier:  # Covers the weights from `block` to `block * (parts + 1)`.
    Py_ssize_t block, parts, newest
    const double* roots
    double* weight_spectra
    double* value_spectra  # A ring, like `value_norms`.
    double* weight_norms
    double* value_norms
    double* sums           # For this block of levels and the next.
    double* scratch
    double doubt, next_doubt  # A total smaller than this may have lost digits to the transform's rounding.

cdef struct Piece:
    Kind kind
    Py_ssize_t source, target, wait, count, taken
    const double* weights  # Oldest first, so that they lie like the values.
    double* values
    Py_ssize_t head, capacity
    const double* forcing  # What the time before the start adds, level by level.
    Py_ssize_t forced
    double ratio, power, running
    double* leftovers      # What remains of the previous window at each place in this one.
    Py_ssize_t place, tier_count
    Tier* tiers
    const Vectors* vectors


cdef class Memory:
    cdef Piece* pieces
    cdef Py_ssize_t count
    cdef readonly Py_ssize_t width, work
    cdef list owned
    cdef double* zeros(self, Py_ssize_t size) except NULL
    cdef int partition(self, Piece* piece, const double[::1] weights) except -1

cdef void make_room(Piece* piece) noexcept nogil
cdef void close_window(Piece* piece, const double* newest) noexcept nogil
cdef double partitioned_sum(Piece* piece, const double* newest) noexcept nogil


cdef inline void convolve_level(Piece* pieces, Py_ssize_t count, double* frame) noexcept nogil:
    cdef Py_ssize_t index, j
    cdef Piece* piece
    cdef const double* newest
    cdef double total
    for index in range(count):
        piece = pieces + index
        if piece.head == piece.capacity:
            make_room(piece)
        piece.values[piece.head] = frame[piece.source]
        newest = piece.values + piece.head - piece.wait
        piece.head += 1
        total = piece.forcing[piece.taken] if piece.taken < piece.forced else 0.0
        if piece.kind == WINDOW:
            if piece.place == piece.count:
                close_window(piece, newest)
            piece.running = piece.ratio * piece.running + newest[0]
            piece.power *= piece.ratio
            total += piece.weights[piece.count - 1] * piece.running + piece.power * piece.leftovers[piece.place]
            piece.place += 1
        elif piece.kind == FEW:
            for j in range(piece.count):
                total += piece.weights[j] * newest[j + 1 - piece.count]
        elif piece.kind == RECURSIVE:
            total += piece.ratio * piece.running + piece.weights[0] * newest[0]
            piece.running = total
        elif piece.kind == DIRECT:
            total += piece.vectors.dot(piece.weights, newest + 1 - piece.count, piece.count)
        else:
            total += partitioned_sum(piece, newest)
        piece.taken += 1
        frame[piece.target] += total
