"""Turns arithmetic on NumPy arrays of `Lanes` into LLVM code, with every matrix loop unrolled.

Each lane of a register is one series. A plain 0 costs nothing, so neither do the zeros of a
triangle. The code takes the address of a table of words: a `Header`, then each tensor's `Place`.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir

WORD, INDEX, REAL = ir.IntType(64), ir.IntType(32), ir.DoubleType()
ADDRESS = REAL.as_pointer()

Array = np.ndarray  # of `Lanes` and numbers
Step = Any  # a word in the code, or an int


class Header(NamedTuple):
    """What every program is told."""

    threads_come: int  # these two count up from zero
    groups_taken: int
    threads: int
    series: int
    steps: int
    tape: int  # the address of `steps + 1` rows for each thread


class Place(NamedTuple):
    """Where a tensor lies. Strides count reals."""

    data: int
    series: int
    step: int
    down: int
    across: int


class Slot(NamedTuple):
    """What the code must know of a tensor."""

    shape: tuple[int, ...]  # at one step
    own: bool  # whether each series may have its own
    summed: bool  # whether it is a result that holds a sum over the steps


class Lanes:
    """A number for each series in hand."""

    def __init__(self, tracer: "Writer", value: Any) -> None:
        self.tracer, self.value = tracer, value

    def _apply(self, instruction: str, *operands: Any) -> Any:
        if any(isinstance(x, np.ndarray) for x in operands):
            return NotImplemented
        emit = getattr(self.tracer.builder, instruction)
        return Lanes(self.tracer, emit(*map(self.tracer.register, operands), flags=["contract"]))

    def __add__(self, other: Any) -> Any:
        return self if is_zero(other) else self._apply("fadd", self, other)

    def __sub__(self, other: Any) -> Any:
        return self if is_zero(other) else self._apply("fsub", self, other)

    def __rsub__(self, other: Any) -> Any:
        return -self if is_zero(other) else self._apply("fsub", other, self)

    def __mul__(self, other: Any) -> Any:
        return 0 if is_zero(other) else self._apply("fmul", self, other)

    def __rtruediv__(self, other: Any) -> Any:
        return self._apply("fdiv", other, self)

    def __neg__(self) -> Any:
        return self._apply("fneg", self)

    def __abs__(self) -> "Lanes":
        return self.tracer.function("fabs", self)

    __radd__, __rmul__ = __add__, __mul__


def is_zero(x: Any) -> bool:
    """Whether `x` is known to be zero before the code runs."""
    return isinstance(x, int | float) and x == 0


def _array(shape: tuple[int, ...], entries: list[Any]) -> Array:
    return np.array(entries, object).reshape(shape)


class Writer:
    """Writes the function `run`, on registers of `width` reals."""

    def __init__(self, real: ir.Type, width: int) -> None:
        self.width, self.vector, self.module = width, ir.VectorType(real, width), ir.Module()
        run = ir.Function(self.module, ir.FunctionType(ir.VoidType(), [WORD.as_pointer()]), "run")
        self.builder = ir.IRBuilder(run.append_basic_block())

    def _cells(self, count: int) -> list[Any]:
        """The addresses of the table's words."""
        return [self.builder.gep(self.builder.function.args[0], [WORD(i)]) for i in range(count)]

    @contextmanager
    def _forever(self) -> Iterator[Callable[[Any], None]]:
        b = self.builder
        top, end = b.append_basic_block(), b.append_basic_block()
        b.branch(top)
        b.position_at_end(top)

        def leave_if(condition: Any) -> None:
            rest = b.append_basic_block()
            b.cbranch(condition, end, rest)
            b.position_at_end(rest)

        yield leave_if
        b.branch(top)
        b.position_at_end(end)

    def after(self, t: Step, steps: int = 1) -> Step:
        """`t + steps`."""
        return t + steps if isinstance(t, int) else self.builder.add(t, WORD(steps))

    def register(self, x: Any) -> Any:
        """`Lanes`, or a number in every lane, as LLVM has it."""
        return x.value if isinstance(x, Lanes) else self.vector([float(x)] * self.width)

    def function(self, name: str, x: Any) -> Lanes:
        """One of LLVM's, such as "sqrt"."""
        name = f"llvm.{name}.v{self.width}{self.vector.element.intrinsic_name}"
        kind = ir.FunctionType(self.vector, [self.vector])
        callee = self.module.globals.get(name) or ir.Function(self.module, kind, name)
        return Lanes(self, self.builder.call(callee, [self.register(x)]))

    def choose(self, a: Any, comparison: str, b: Any, then: Any, otherwise: Any) -> Lanes:
        """In each lane, `then` if the comparison holds, which it never does for NaN."""
        a, b, then, otherwise = map(self.register, (a, b, then, otherwise))
        holds = self.builder.fcmp_ordered(comparison, a, b)
        return Lanes(self, self.builder.select(holds, then, otherwise))


class Tracer(Writer):
    """Each lane is a series. It also writes `row_bytes`, the size of a row of the tape."""

    def __init__(self, slots: Mapping[str, Slot], width: int) -> None:
        super().__init__(REAL, width)
        self.slots, self._kept, b = slots, 0, self.builder
        self._row_bytes = ir.Function(self.module, ir.FunctionType(WORD, []), "row_bytes")
        cells = self._cells(len(Header._fields) + len(slots) * len(Place._fields))
        words = iter(map(b.load, cells[2:]))
        self._header = Header(*cells[:2], *(next(words) for _ in Header._fields[2:]))
        self._places = {name: Place(*(next(words) for _ in Place._fields)) for name in slots}
        self.steps = self._header.steps

    def trace(self, solve: Callable[["Tracer"], None]) -> str:
        """The code in which each thread takes groups of series, and calls `solve` on them."""
        b, header = self.builder, self._header
        thread = b.atomic_rmw("add", header.threads_come, WORD(1), "monotonic")
        with b.if_then(b.icmp_signed(">=", thread, header.threads)):
            b.ret_void()
        self._row = b.call(self._row_bytes, [])
        self._tape = b.add(header.tape, b.mul(thread, b.mul(self._row, self.after(self.steps))))
        with self._forever() as leave_if:
            group = b.atomic_rmw("add", header.groups_taken, WORD(1), "monotonic")
            self._first = b.mul(group, WORD(self.width))
            leave_if(b.icmp_signed(">=", self._first, header.series))
            self._lanes = [self._series(WORD(i)) for i in range(self.width)]
            solve(self)
        b.ret_void()
        ir.IRBuilder(self._row_bytes.append_basic_block()).ret(WORD(8 * self.width * self._kept))
        return str(self.module)

    def scan(
        self, body: Callable[..., Sequence[Array]], first: int, ahead: int, *carried: Array
    ) -> list[Array]:
        """`carried = body(t, *carried)` at each step from `first` on, in the direction `ahead`."""
        b, entry = self.builder, self.builder.block
        start = WORD(first) if ahead > 0 else self.after(self.steps, -1)
        with self._forever() as leave_if:
            t, registers = b.phi(WORD), [[b.phi(self.vector) for _ in x.flat] for x in carried]
            pairs = zip(carried, registers, strict=True)
            state = [_array(x.shape, [Lanes(self, r) for r in row]) for x, row in pairs]
            leave_if(b.icmp_signed("==", t, self.steps if ahead > 0 else WORD(first - 1)))
            self._ahead = ahead
            result = body(t, *state)
            for step, values, block in (
                (start, carried, entry),
                (self.after(t, ahead), result, b.block),
            ):
                t.add_incoming(step, block)
                for row, x in zip(registers, values, strict=True):
                    for register, entry_of_x in zip(row, x.flat, strict=True):
                        register.add_incoming(self.register(entry_of_x), block)
        return state

    def _series(self, lane: Any) -> Any:
        """The last series stands in for those that its group lacks."""
        b, last = self.builder, self.after(self._header.series, -1)
        series = b.add(self._first, lane)
        return b.select(b.icmp_signed("<", series, last), series, last)

    def _entries(self, name: str, t: Step) -> Iterator[list[Any]]:
        """The addresses of each entry at step `t`: one for each lane, or one for all."""
        b, place, (shape, own, _) = self.builder, self._places[name], self.slots[name]
        step = b.mul(WORD(t) if isinstance(t, int) else t, place.step)
        start = b.gep(b.inttoptr(place.data, ADDRESS), [step])
        offsets = [b.mul(x, place.series) for x in self._lanes] if own else [WORD(0)]
        for count, index in enumerate(np.ndindex(shape)):
            entry = start
            for i, stride in zip(index, place[3:], strict=False):
                entry = b.gep(entry, [b.mul(WORD(i), stride)])
            if own and not isinstance(t, int):
                self._prefetch(entry, place, t, count / np.prod(shape))
            yield [b.gep(entry, [offset]) for offset in offsets]

    def _prefetch(self, entry: Any, place: Place, t: Step, share: float) -> None:
        """The series take turns to ask for later steps: the CPU cannot follow so many itself."""
        b, name = self.builder, "llvm.prefetch.p0"
        kind = ir.FunctionType(ir.VoidType(), [ADDRESS, INDEX, INDEX, INDEX])
        callee = self.module.globals.get(name) or ir.Function(self.module, kind, name)
        series = b.mul(self._series(b.and_(t, WORD(self.width - 1))), place.series)
        later = b.mul(WORD(self._ahead * int(16 + 8 * share)), place.step)
        b.call(callee, [b.gep(entry, [b.add(series, later)]), INDEX(0), INDEX(3), INDEX(1)])

    def read(self, name: str, t: Step) -> Array:
        """A tensor's entries at step `t`."""
        b, found = self.builder, []
        for addresses in self._entries(name, t):
            x = self.vector(ir.Undefined)
            for lane, address in enumerate(addresses):
                x = b.insert_element(x, b.load(address), INDEX(lane))
            if len(addresses) == 1:
                x = b.shuffle_vector(x, x, ir.VectorType(INDEX, self.width)(None))
            found.append(Lanes(self, x))
        return _array(self.slots[name].shape, found)

    def write(self, name: str, t: Step, values: Array) -> None:
        """The reverse of `read`, if there is such a tensor."""
        if name in self.slots:
            for addresses, x in zip(self._entries(name, t), values.flat, strict=True):
                for lane, address in enumerate(addresses):
                    self.builder.store(
                        self.builder.extract_element(self.register(x), INDEX(lane)), address
                    )

    def keep(self, t: Step, values: Array) -> Callable[[Step], Array]:
        """Put `values` on the tape. The result reads those of any step back."""
        b, places = self.builder, {}

        def address(t: Step, place: int) -> Any:
            row = b.inttoptr(b.add(self._tape, b.mul(t, self._row)), self.vector.as_pointer())
            return b.gep(row, [WORD(place)])

        for i, x in enumerate(values.flat):
            if isinstance(x, Lanes):
                places[i], self._kept = self._kept, self._kept + 1
                b.store(x.value, address(t, places[i]), align=8)

        def kept(t: Step) -> Array:
            found = values.copy()
            for i, place in places.items():
                found.flat[i] = Lanes(self, b.load(address(t, place), align=8))
            return found

        return kept
