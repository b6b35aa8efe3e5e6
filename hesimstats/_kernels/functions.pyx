"""The interpreter's special functions, which are no vector operation."""

cimport cython
from cpython.pycapsule cimport PyCapsule_GetName, PyCapsule_GetPointer
from libc cimport math
from libc.math cimport NAN

from hesimstats._kernels cimport loggamma
from hesimstats._kernels.interpreter cimport Machine, Step, lane, written

# SciPy's compiled functions end with a flag of Cython's own.
ctypedef double (*scipy_1)(double, int) noexcept nogil
ctypedef double (*scipy_2)(double, double, int) noexcept nogil
ctypedef double (*scipy_3)(double, double, double, int) noexcept nogil
ctypedef double (*plain_1)(double) noexcept nogil
ctypedef double (*plain_2)(double, double) noexcept nogil
ctypedef double (*plain_4)(double, double, double, double) noexcept nogil


cdef double remainder(double x, double y) noexcept nogil:
    cdef double rest = math.fmod(x, y)
    return rest + y if rest != 0 and (rest < 0) != (y < 0) else rest


cdef double floor_divide(double x, double y) noexcept nogil:
    return math.rint((x - remainder(x, y)) / y) if y != 0 else x / y


cdef scipy_3 betainc, betaincc


cdef double log_beta_tail(double a, double b, double logit, double log_front) noexcept nogil:
    """Return log I_x(a, b), given logit x and the log of x**a (1 - x)**b / B(a, b)."""
    cdef double x = 1 / (1 + math.exp(-logit)), rest, tail, even, odd, fraction = 1.0
    cdef int m
    if logit > 5:  # Here x has lost the digits of 1 - x, so work from the other end.
        rest = 1 / (1 + math.exp(logit))
        tail = 1 - betainc(b, a, rest, 0)
        if tail < 0.01:  # Only these need the complement, which is ten times as slow.
            tail = betaincc(b, a, rest, 0)
    else:
        tail = betainc(a, b, x, 0)
    if not (tail < 1e-250 or x < 1e-250):
        return math.log(tail)
    for m in range(20, -1, -1):  # The continued fraction of DLMF 8.17.22, from its far end.
        even = (m + 1) * (b - m - 1) * x / ((a + 2 * m + 1) * (a + 2 * m + 2))
        odd = -(a + m) * (a + b + m) * x / ((a + 2 * m) * (a + 2 * m + 1))
        fraction = 1 + odd / (1 + even / fraction)
    return log_front - math.log(a * fraction)


# The address of each function, by its name and its number of operands.
cdef dict PLAIN = {
    ("sin", 1): <size_t><plain_1>math.sin,
    ("cos", 1): <size_t><plain_1>math.cos,
    ("tan", 1): <size_t><plain_1>math.tan,
    ("arcsin", 1): <size_t><plain_1>math.asin,
    ("arccos", 1): <size_t><plain_1>math.acos,
    ("arctan", 1): <size_t><plain_1>math.atan,
    ("sinh", 1): <size_t><plain_1>math.sinh,
    ("cosh", 1): <size_t><plain_1>math.cosh,
    ("tanh", 1): <size_t><plain_1>math.tanh,
    ("arcsinh", 1): <size_t><plain_1>math.asinh,
    ("arccosh", 1): <size_t><plain_1>math.acosh,
    ("arctanh", 1): <size_t><plain_1>math.atanh,
    ("log2", 1): <size_t><plain_1>math.log2,
    ("log10", 1): <size_t><plain_1>math.log10,
    ("cbrt", 1): <size_t><plain_1>math.cbrt,
    ("stirling_error", 1): <size_t>loggamma._stirling_error,
    ("arctan2", 2): <size_t><plain_2>math.atan2,
    ("hypot", 2): <size_t><plain_2>math.hypot,
    ("fmod", 2): <size_t><plain_2>math.fmod,
    ("copysign", 2): <size_t><plain_2>math.copysign,
    ("nextafter", 2): <size_t><plain_2>math.nextafter,
    ("remainder", 2): <size_t>remainder,
    ("floor_divide", 2): <size_t>floor_divide,
    ("log_beta_tail", 4): <size_t>log_beta_tail,
}


cdef dict scipy_functions():
    """Find SciPy's compiled functions when imported, so that building does not need SciPy."""
    from scipy.special import cython_special

    found = {}
    for key, capsule in cython_special.__pyx_capi__.items():
        signature = PyCapsule_GetName(capsule)
        name = key.removeprefix("__pyx_fuse_").lstrip("0123456789_")
        for count in (1, 2, 3):
            if signature == b"double (" + b"double, " * count + b"int __pyx_skip_dispatch)":
                found[name, count] = <size_t>PyCapsule_GetPointer(capsule, signature)
    return found


cdef dict SCIPY = scipy_functions()
betainc = <scipy_3><size_t>SCIPY["betainc", 3]
betaincc = <scipy_3><size_t>SCIPY["betaincc", 3]


def has_function(name, count):
    """Return whether `Function` knows a function of so many operands."""
    return (name, count) in PLAIN or (name, count) in SCIPY


@cython.final
cdef class Function(Step):
    """A compiled function of single numbers, called for each lane."""

    cdef size_t address
    cdef bint is_plain

    def __init__(self, Machine machine, out, operands, name):
        super().__init__(machine, out, operands)
        self.is_plain = (name, self.count) in PLAIN
        self.address = (PLAIN if self.is_plain else SCIPY)[name, self.count]

    cdef int run(self, Py_ssize_t n) except -1 nogil:
        cdef bint uniform = self.is_uniform()
        cdef Py_ssize_t i, k
        cdef double x[4]
        for i in range(1 if uniform else n):
            for k in range(self.count):
                x[k] = lane(self.operands[k], i)
            self.out.own[i] = self.of(x)
        written(self.out, uniform)
        self.machine.work += 100 * n
        return 0

    cdef inline double of(self, const double* x) noexcept nogil:
        if self.count == 1:
            if self.is_plain:
                return (<plain_1>self.address)(x[0])
            return (<scipy_1>self.address)(x[0], 0)
        if self.count == 2:
            if self.is_plain:
                return (<plain_2>self.address)(x[0], x[1])
            return (<scipy_2>self.address)(x[0], x[1], 0)
        if self.count == 3:
            return (<scipy_3>self.address)(x[0], x[1], x[2], 0)
        return (<plain_4>self.address)(x[0], x[1], x[2], x[3])


@cython.final
cdef class LogGamma(Step):
    """A function of the generalised gamma's standard variable, and of its shape Q."""

    cdef int kind
    cdef loggamma.Shape shape

    def __init__(self, Machine machine, out, operands, name):
        super().__init__(machine, out, operands, 2)
        self.kind = ["gamma_cumhaz", "gamma_log_hazard", "gamma_inverse"].index(name)
        self.shape.q = NAN

    cdef int run(self, Py_ssize_t n) except -1 nogil:
        cdef bint uniform = self.is_uniform()
        cdef Py_ssize_t i
        cdef double x, q
        cdef loggamma.Hazards at
        for i in range(1 if uniform else n):
            x, q = lane(self.operands[0], i), lane(self.operands[1], i)
            if q != self.shape.q:
                loggamma._set_shape(&self.shape, q)
            if self.kind == 2:
                self.out.own[i] = loggamma._inverse(x, &self.shape)
            else:
                at = loggamma._hazards(x, &self.shape)
                self.out.own[i] = at.log_hazard if self.kind else at.cumhaz
        written(self.out, uniform)
        self.machine.work += 1000 * n
        return 0
