cdef struct Convolution:
    int a
cdef struct Radau:
    int a
cdef enum Verdict:
    CLEAR
    RETRY
    EVENT
cdef double settled_part(Convolution* c, double t, Py_ssize_t* w) noexcept nogil:
    return NAN
cdef double trial_part(Convolution* c, double t, double p, double* w) noexcept nogil:
    return NAN
cdef bint add_step(Convolution* c, double t, double p, double* w) noexcept nogil:
    return True
cdef void close_convolution(Convolution* c) noexcept nogil:
    pass
cdef void close_radau(Radau* c) noexcept nogil:
    pass
cdef int open_weighted(Run* run, Read* read, double level, given) except -1:
    raise NotImplementedError("general weights")
cdef void sliding_rates(Run* run, double time, const double* state, double* row, double* out) noexcept nogil:
    pass
cdef void sliding_outputs(Run* run, double time, const double* state, double* row, double* out) noexcept nogil:
    pass
cdef void check_lags(Run* run) noexcept nogil:
    pass
cdef void place_switches(Run* run, bint a) noexcept nogil:
    pass
cdef void release_switches(Run* run) noexcept nogil:
    run.events.live = True
cdef Verdict find_event(Run* run, double* end, Py_ssize_t r) noexcept nogil:
    run.reads[<int>MOVING].stepping = run.reads[<int>MOVING].stepping
    return CLEAR
cdef Py_ssize_t cross(Run* run) noexcept nogil:
    return 1
cdef double stiff_step(Run* run, double h) noexcept nogil:
    return explicit_step(run, h)
cdef void choose_method(Run* run, double h) noexcept nogil:
    run.votes = 0
