"""The interpreter: it runs a program on many cases at once, a row of lanes to an instruction.

The program for ``exp(a * t)``, where ``a`` is a parameter and ``t`` differs by patient, is::

    r0 = load a          one number for all lanes, so r0 is "uniform"
    r1 = load t          a number for each lane
    r1 = multiply r0 r1
    r1 = exp r1

An instruction whose operands are all uniform runs once. Branches and loops hold routines of their
own, which run on just the lanes that need them, packed together. No lane's bits depend on another.

A step returns 0, or 1 to stop the run. A refused value does not stop it: it becomes NaN, and a
`strict` machine notes the first such refusal.
"""

import numpy as np

cimport cython
from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport NAN
from libc.stdint cimport int32_t
from libc.string cimport memcmp, memcpy

from hesimstats._kernels.vector cimport TERMS, Operation, chosen_loops, operation_named


cdef enum:
    ATTENTION = 30_000_000  # Lanes times instructions between looks for Ctrl-C: about 0.01 s.


cdef class Machine:
    """The registers and sources of one run. Only one thread may use it.

    `constants` is ``{register: value}``. `poll` is called now and then, and may raise.
    """

    def __init__(self, registers, sources, constants, strict=False, poll=None):
        cdef Py_ssize_t k
        self.loops, self.kept, self.poll = chosen_loops(), [], poll
        self.strict, self.failed = strict, -1
        self.register_count, self.source_count = registers, sources
        self.registers = <Register*>self.allocate(registers * sizeof(Register))
        self.sources = <Source*>self.allocate(sources * sizeof(Source))
        self.row_bytes = (registers + sources) * ROW * sizeof(double)
        self.rows = <double*>self.allocate(self.row_bytes)
        for k in range(registers):
            self.registers[k].own = self.rows + k * ROW
            written(&self.registers[k], True)[0] = 0.0
        for k, value in constants.items():
            self.register(k).own[0] = value

    @property
    def values(self):
        """The operands of the check that `failed`."""
        return list(self.evidence)

    cdef void* allocate(self, Py_ssize_t size) except NULL:
        """Return memory that starts on a cache line, and lasts as long as the machine."""
        cdef unsigned char[::1] memory
        size = (size // 64 + 1) * 64
        if size > self.room:  # Most requests are small, so they share a block.
            self.room = max(size, 32_768)
            memory = np.empty(self.room + 64, np.uint8)
            self.kept.append(memory)
            self.spare = &memory[0] + (-<size_t>&memory[0]) % 64
        self.spare, self.room = self.spare + size, self.room - size
        return self.spare - size

    cdef Register* register(self, Py_ssize_t number) except NULL:
        if not 0 <= number < self.register_count:
            raise ValueError(f"there is no register {number}")
        return &self.registers[number]

    cdef Register** register_list(self, numbers) except NULL:
        cdef Register** found = <Register**>self.allocate(len(numbers) * sizeof(Register*))
        for k, number in enumerate(numbers):
            found[k] = self.register(number)
        return found

    cdef Source* source(self, Py_ssize_t number) except NULL:
        if not 0 <= number < self.source_count:
            raise ValueError(f"there is no source {number}")
        return &self.sources[number]

    cdef void fail(self, Py_ssize_t check, double a, double b, double c, double d) noexcept nogil:
        if self.failed < 0:
            self.failed = check
            self.evidence[0], self.evidence[1], self.evidence[2], self.evidence[3] = a, b, c, d

    cdef int attend(self) except -1 nogil:
        with gil:
            self.work = 0
            PyErr_CheckSignals()
            if self.poll is not None:
                self.poll()
        return 0


cdef class Step:
    """One instruction, which sets the register `out` from the registers `operands`."""

    def __init__(self, Machine machine not None, out, operands, count=None):
        if count is not None and count != len(operands):
            raise ValueError(f"{type(self).__name__} takes {count} operands, not {len(operands)}")
        self.machine, self.out, self.count = machine, machine.register(out), len(operands)
        self.operands = machine.register_list(operands)

    cdef int run(self, Py_ssize_t n) except -1 nogil:
        return 0

    cdef bint is_uniform(self) noexcept nogil:
        cdef Py_ssize_t k
        for k in range(self.count):
            if not self.operands[k].uniform:
                return False
        return True


@cython.final
cdef class Routine:
    """Some steps, which read `variables` and leave `results`.

    `captures` pairs each register that it needs from its caller with one of its own.
    """

    def __init__(self, Machine machine not None, steps, captures, variables, results):
        self.machine, self.kept = machine, [<Step?>step for step in steps]
        self.steps = <void**>machine.allocate(len(steps) * sizeof(void*))
        for k, step in enumerate(self.kept):
            self.steps[k] = <void*>step
        self.outer = machine.register_list([pair[0] for pair in captures])
        self.inner = machine.register_list([pair[1] for pair in captures])
        self.variables = machine.register_list(variables)
        self.results = machine.register_list(results)
        self.step_count, self.capture_count = len(steps), len(captures)
        self.variable_count, self.result_count = len(variables), len(results)

    cdef void enter(self, const int32_t* lanes, Py_ssize_t n) noexcept nogil:
        """Take some of the caller's lanes, or with NULL, all of them."""
        cdef Py_ssize_t k
        for k in range(self.capture_count):
            if lanes == NULL or self.outer[k].uniform:
                self.inner[k].data = self.outer[k].data
                self.inner[k].uniform = self.outer[k].uniform
            else:
                gather(written(self.inner[k], False), self.outer[k].data, lanes, n)

    cdef int run(self, Py_ssize_t n) except -1 nogil:
        cdef Py_ssize_t k
        self.machine.work += (n + 50) * (self.step_count + 1)
        if self.machine.work > ATTENTION:
            self.machine.attend()
        for k in range(self.step_count):
            if (<Step>self.steps[k]).run(n):
                return 1
        return 0


@cython.final
cdef class Load(Step):
    """Read a source. A path's memory that has one value in every lane, as the time has in a model
    with cycles, is uniform."""

    cdef Source* source
    cdef bint is_memory

    def __init__(self, Machine machine, out, operands, source, is_memory):
        super().__init__(machine, out, operands, 0)
        self.source, self.is_memory = machine.source(source), is_memory

    cdef int run(self, Py_ssize_t n) except -1 nogil:
        cdef Py_ssize_t i, stride = self.source.stride
        cdef const double* data = self.source.data
        cdef double* out
        if stride == 0 or (stride == 1 and self.machine.who == NULL):
            self.out.data, self.out.uniform = data, stride == 0
        elif self.machine.who != NULL:
            gather(written(self.out, False), data, self.machine.who, n)
        else:
            out = written(self.out, False)
            for i in range(n):
                out[i] = data[i * stride]
        data = self.out.data
        if self.is_memory and data[0] == data[n - 1]:
            self.out.uniform = memcmp(data, data + 1, (n - 1) * sizeof(double)) == 0
        return 0


@cython.final
cdef class Store(Step):
    """Write to a source, whose lanes lie side by side."""

    cdef Source* source

    def __init__(self, Machine machine, out, operands, source):
        super().__init__(machine, out, operands, 1)
        self.source = machine.source(source)

    cdef int run(self, Py_ssize_t n) except -1 nogil:
        scatter(self.machine, self.source.data, self.machine.who, self.operands[0], n)
        return 0


cdef inline void scatter(
    Machine machine, double* out, const int32_t* lanes, const Register* values, Py_ssize_t n
) noexcept nogil:
    cdef Py_ssize_t i, step = not values.uniform
    cdef const double* data = values.data
    if lanes != NULL:
        for i in range(n):
            out[lanes[i]] = data[i * step]
    elif values.uniform:
        machine.loops.fill(out, data[0], n)
    else:
        memcpy(out, data, n * sizeof(double))


cdef inline bint is_padded(Machine machine, const Register* register) noexcept nogil:
    """Return whether a register may be read on to a whole vector, which is quicker than a tail."""
    return register.uniform | (<size_t>register.data - <size_t>machine.rows < machine.row_bytes)


@cython.final
cdef class Elementwise(Step):
    """One of the vector operations."""

    cdef Operation operation
    cdef Register* a
    cdef Register* b
    cdef Register* c
    cdef int used

    def __init__(self, Machine machine, out, operands, name):
        super().__init__(machine, out, (operands * 3)[:3], 3)
        self.a, self.b, self.c = self.operands[0], self.operands[1], self.operands[2]
        self.operation, self.used = operation_named(name), (1 << len(operands)) - 1

    cdef int run(self, Py_ssize_t n) except -1 nogil:
        cdef int varying = self.used & ~(self.a.uniform | self.b.uniform << 1 | self.c.uniform << 2)
        cdef bint padded = is_padded(self.machine, self.a) & is_padded(self.machine, self.b)
        if not varying:
            n = 1
        elif padded & is_padded(self.machine, self.c):
            n = (n + 7) & ~7
        self.operation(self.out.own, self.a.data, self.b.data, self.c.data, varying, n)
        written(self.out, not varying)
        return 0


@cython.final
cdef class Accumulate(Step):
    """A run of multiply_add, as in a linear predictor. The operands are the first term, and then
    the factors of each other. Those with a uniform factor are added in one pass, to the same bits.
    """

    cdef Operation multiply_add

    def __init__(self, Machine machine, out, operands):
        super().__init__(machine, out, operands, len(operands) | 1)
        self.multiply_add = operation_named("multiply_add")

    cdef int run(self, Py_ssize_t n) except -1 nogil:
        cdef const double* rows[TERMS]
        cdef double weights[TERMS]
        cdef const Register* total = self.operands[0]
        cdef const Register* a
        cdef const Register* b
        cdef Py_ssize_t k, held = 0, whole = (n + 7) & ~7
        cdef int varying
        for k in range(self.count):
            if not is_padded(self.machine, self.operands[k]):
                whole = n
        for k in range(1, self.count, 2):
            a, b = self.operands[k], self.operands[k + 1]
            if b.uniform:
                a, b = b, a
            if a.uniform and not b.uniform and not total.uniform:
                weights[held], rows[held], held = a.data[0], b.data, held + 1
                if held < TERMS and k + 2 < self.count:
                    continue
                a = NULL
            if held:
                self.machine.loops.accumulate(self.out.own, total.data, weights, rows, held, whole)
                written(self.out, False)
                total, held = self.out, 0
            if a != NULL:
                varying = 7 & ~(a.uniform | b.uniform << 1 | total.uniform << 2)
                self.multiply_add(
                    self.out.own, a.data, b.data, total.data, varying, whole if varying else 1
                )
                written(self.out, not varying)
                total = self.out
        return 0


@cython.final
cdef class Audit(Step):
    """A range check that also tells the machine of a failure. The operands are value, low, high
    and the time, for the message."""

    cdef Py_ssize_t check

    def __init__(self, Machine machine, out, operands, check):
        super().__init__(machine, out, operands, 4)
        self.check = check

    cdef int run(self, Py_ssize_t n) except -1 nogil:
        cdef bint uniform = self.is_uniform()
        cdef Py_ssize_t i
        cdef double x, low, high
        for i in range(1 if uniform else n):
            x, low = lane(self.operands[0], i), lane(self.operands[1], i)
            high = lane(self.operands[2], i)
            if not low <= x <= high:
                self.machine.fail(self.check, x, low, high, lane(self.operands[3], i))
                x = NAN
            self.out.own[i] = x
        written(self.out, uniform)
        return 0


@cython.final
cdef class Branch(Step):
    """The result of one routine where the operand is 1, and of another where it is 0.

    `costs` has each side's time in additions, or infinity if it must not run for the other's lanes.
    Both run on all lanes when that wastes less than packing them would take.
    """

    cdef Routine if_true, if_false
    cdef double cost_if_true, cost_if_false, packing
    cdef Operation where
    cdef int32_t yes[LANES]
    cdef int32_t no[LANES]

    def __init__(self, Machine machine, out, operands, Routine if_true, Routine if_false, costs):
        super().__init__(machine, out, operands, 1)
        if if_true.result_count != 1 or if_false.result_count != 1:
            raise ValueError("each side of a branch has one result")
        self.if_true, self.if_false, self.where = if_true, if_false, operation_named("where")
        self.cost_if_true, self.cost_if_false = costs
        self.packing = 12 + 2 * max(if_true.capture_count, if_false.capture_count)

    cdef int run(self, Py_ssize_t n) except -1 nogil:
        cdef const double* test = self.operands[0].data
        cdef Py_ssize_t i, yes = 0, no = 0, tests = 1 if self.operands[0].uniform else n
        cdef double chosen = self.machine.loops.sum(test, tests)
        if chosen == tests or chosen == 0:
            return self.whole(self.if_true, n) if chosen else self.whole(self.if_false, n)
        if chosen * self.cost_if_false + (n - chosen) * self.cost_if_true < n * self.packing:
            return self.both(n)
        for i in range(tests):
            self.yes[yes] = self.no[no] = <int32_t>i
            yes += test[i] > 0
            no += test[i] <= 0
        if yes + no < tests:
            self.machine.loops.fill(self.out.own, NAN, n)
        written(self.out, False)
        return self.part(self.if_true, self.yes, yes) or self.part(self.if_false, self.no, no)

    cdef int both(self, Py_ssize_t n) except -1 nogil:
        cdef const Register* other = self.if_false.results[0]
        self.whole(self.if_true, n)
        self.if_false.enter(NULL, n)
        self.if_false.run(n)
        cdef int varying = 7 & ~(self.out.uniform << 1 | other.uniform << 2)
        self.where(self.out.own, self.operands[0].data, self.out.own, other.data, varying, n)
        written(self.out, False)
        return 0

    cdef int whole(self, Routine side, Py_ssize_t n) except -1 nogil:
        side.enter(NULL, n)
        if side.run(n):
            return 1
        cdef const Register* result = side.results[0]
        memcpy(
            written(self.out, result.uniform),
            result.data,
            (1 if result.uniform else n) * sizeof(double),
        )
        return 0

    cdef int part(self, Routine side, const int32_t* lanes, Py_ssize_t n) except -1 nogil:
        if n:
            side.enter(lanes, n)
            if side.run(n):
                return 1
            scatter(self.machine, self.out.own, lanes, side.results[0], n)
        return 0


@cython.final
cdef class Repeat(Step):
    """A loop. The operands start its variables; the body gives their next values, and then
    whether to go on. The result is the first variable's last value."""

    cdef Routine body
    cdef double* banks  # Two rows for each variable, as a next value may be another's last.
    cdef int32_t lanes[LANES]
    cdef int32_t going[LANES]

    def __init__(self, Machine machine, out, operands, Routine body):
        super().__init__(machine, out, operands, body.variable_count)
        if not 0 < body.variable_count == body.result_count - 1:
            raise ValueError("the body of a loop gives each variable, and whether to go on")
        self.body = body
        self.banks = <double*>machine.allocate(2 * self.count * ROW * sizeof(double))

    cdef int run(self, Py_ssize_t n) except -1 nogil:
        cdef Register** variables = self.body.variables
        cdef Register** results = self.body.results
        cdef const Register* again = results[self.count]
        cdef Py_ssize_t i, k, m = n, left, bank = 0
        cdef double* out = written(self.out, False)
        cdef double* row
        cdef double goes
        for k in range(self.count):
            variables[k].data = self.operands[k].data
            variables[k].uniform = self.operands[k].uniform
        for i in range(n):
            self.lanes[i] = <int32_t>i
        self.body.enter(NULL, n)
        while True:
            if self.body.run(m):
                return 1
            if m == n and again.uniform and again.data[0] == 0 and results[0].uniform:
                written(self.out, True)[0] = results[0].data[0]
                return 0
            left = 0
            for i in range(m):
                goes = lane(again, i)
                out[self.lanes[i]] = lane(results[0], i) if goes == goes else NAN
                self.lanes[left], self.going[left] = self.lanes[i], <int32_t>i
                left += goes > 0
            if left == 0:
                return 0
            bank = self.count - bank
            for k in range(self.count):
                row = self.banks + (bank + k) * ROW
                row[LANES] = results[k].uniform
                if results[k].uniform or left == m:
                    memcpy(row, results[k].data, (1 if results[k].uniform else m) * sizeof(double))
                else:
                    gather(row, results[k].data, self.going, left)
            for k in range(self.count):
                row = self.banks + (bank + k) * ROW
                variables[k].data, variables[k].uniform = row, row[LANES] != 0
            if left < m:
                self.body.enter(self.lanes, left)
            m = left


@cython.final
cdef class Call(Step):
    """A function in Python, which takes an array for each operand. It has to take the GIL."""

    cdef object function

    def __init__(self, Machine machine, out, operands, function):
        super().__init__(machine, out, operands)
        self.function = function

    cdef int run(self, Py_ssize_t n) except -1 nogil:
        with gil:
            self.call(1 if self.is_uniform() else n)
        return 0

    cdef call(self, Py_ssize_t n):
        cdef double[:, ::1] arguments = np.empty((self.count, n))
        cdef Py_ssize_t k
        for k in range(self.count):
            scatter(self.machine, &arguments[k, 0], NULL, self.operands[k], n)
        result = np.broadcast_to(self.function(*np.asarray(arguments)), n)
        cdef double[::1] values = np.array(result, dtype=float)
        memcpy(written(self.out, self.is_uniform()), &values[0], n * sizeof(double))
