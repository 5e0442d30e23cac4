"""Loops over `[B, T, C]` in the order of memory, with a channel in each lane, and their adjoints.

A thread takes some channels of one sequence at a time. What a step hands to the next lies on its
tape, so the CPU works on several registers of channels while each waits for a division.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir

from .tracer import INDEX, WORD, Array, Lanes, Step, Writer


class Header(NamedTuple):
    """The table's first words. Then each tensor has its address and its strides in `B` and `T`."""

    threads_come: int  # these two count up from zero
    shares_taken: int
    threads: int
    sequences: int
    steps: int
    groups: int  # registers of channels
    span: int  # the groups in a share
    parts: int  # the shares of a sequence
    tape: int
    tape_rows: int  # for each thread


class Entries(NamedTuple):
    """What a tensor holds for each channel and step."""

    shape: tuple[int, ...]
    channels_last: bool  # or else these axes follow that of the channels


class Sweeper(Writer):
    """Each lane is a channel. A row of the tape has `kept` numbers for each."""

    def __init__(self, slots: Mapping[str, Entries], kept: int, bits: int, width: int) -> None:
        super().__init__(ir.FloatType() if bits == 32 else ir.DoubleType(), width)
        self.slots, self._kept, self._bits = slots, kept, bits
        cells = self._cells(len(Header._fields) + 3 * len(slots))
        words = iter(map(self.builder.load, cells[2:]))
        self._header = Header(*cells[:2], *(next(words) for _ in Header._fields[2:]))
        self._places = {name: [next(words) for _ in range(3)] for name in slots}
        self.steps = self._header.steps
        self._logs: dict[int, Any] = {}

    def trace(self, solve: Callable[["Sweeper"], None]) -> str:
        """The code in which each thread takes shares, and calls `solve` on them."""
        b, header = self.builder, self._header
        self._thread = b.atomic_rmw("add", header.threads_come, WORD(1), "monotonic")
        with b.if_then(b.icmp_signed(">=", self._thread, header.threads)):
            b.ret_void()
        with self._forever() as leave_if:
            share = b.atomic_rmw("add", header.shares_taken, WORD(1), "monotonic")
            self._sequence = b.udiv(share, header.parts)
            leave_if(b.icmp_signed(">=", self._sequence, header.sequences))
            self._first = b.mul(b.urem(share, header.parts), header.span)
            left = b.sub(header.groups, self._first)
            self._count = b.select(b.icmp_signed("<", left, header.span), left, header.span)
            solve(self)
        b.ret_void()
        return str(self.module)

    @contextmanager
    def _range(self, first: int, end: Any) -> Iterator[Any]:
        b, entry = self.builder, self.builder.block
        with self._forever() as leave_if:
            i = b.phi(WORD)
            i.add_incoming(WORD(first), entry)
            leave_if(b.icmp_signed(">=", i, end))
            yield i
            i.add_incoming(self.after(i), b.block)

    @contextmanager
    def channels(self) -> Iterator[None]:
        """A loop over the share's registers of channels."""
        with self._range(0, self._count) as self._group:
            yield

    @contextmanager
    def sweep(self, first: int = 0, backward: bool = False) -> Iterator[Step]:
        """A loop over the steps from index `first` on, and within it `channels`."""
        with self._range(first, self.steps) as i, self.channels():
            if backward:  # one direction through memory, which the CPU can then fetch ahead
                self._group = self.builder.sub(self.after(self._count, -1), self._group)
            yield self.builder.sub(self.after(self.steps, first - 1), i) if backward else i

    def _index(self, *terms: tuple[Any, Any]) -> Any:
        """The sum of the products of these pairs."""
        total, b = WORD(0), self.builder
        for pair in terms:
            total = b.add(total, b.mul(*(WORD(x) if isinstance(x, int) else x for x in pair)))
        return total

    def _addresses(self, name: str, t: Step) -> list[Any]:
        """Of the registers that hold the channels in hand."""
        b, (data, by_sequence, by_step) = self.builder, self._places[name]
        count, group = math.prod(self.slots[name].shape), b.add(self._first, self._group)
        start = self._index((self._sequence, by_sequence), (t, by_step))
        start = b.gep(b.inttoptr(data, self.vector.element.as_pointer()), [start])
        start = b.bitcast(start, self.vector.as_pointer())
        steps = (1, self._header.groups) if self.slots[name].channels_last else (count, 1)
        return [b.gep(start, [self._index((group, steps[0]), (i, steps[1]))]) for i in range(count)]

    def _transposed(self, registers: list[Any], rows: int) -> list[Any]:
        """The same numbers, taken as a matrix of so many rows and transposed."""
        b, order = self.builder, np.arange(len(registers) * self.width).reshape(rows, -1).T
        found = []
        for sources in order.reshape(-1, self.width).tolist():
            x = self.vector(ir.Undefined)
            for lane, source in enumerate(sources):
                entry = b.extract_element(
                    registers[source // self.width], INDEX(source % self.width)
                )
                x = b.insert_element(x, entry, INDEX(lane))
            found.append(x)
        return found

    def _load(self, addresses: list[Any]) -> list[Any]:
        return [self.builder.load(x, align=self._bits // 8) for x in addresses]

    def _store(self, addresses: list[Any], registers: list[Any]) -> None:
        for address, x in zip(addresses, registers, strict=True):
            self.builder.store(x, address, align=self._bits // 8)

    def _lanes(self, registers: list[Any]) -> Array:
        return np.array([Lanes(self, x) for x in registers], object)

    def read(self, name: str, t: Step = 0) -> Array:
        """A tensor's entries at step `t`."""
        registers, (shape, channels_last) = self._load(self._addresses(name, t)), self.slots[name]
        registers = registers if channels_last else self._transposed(registers, self.width)
        return self._lanes(registers).reshape(shape)

    def write(self, name: str, t: Step, values: Array) -> None:
        """The reverse of `read`."""
        registers = list(map(self.register, np.ravel(values)))
        if not self.slots[name].channels_last:
            registers = self._transposed(registers, len(registers))
        self._store(self._addresses(name, t), registers)

    def add(self, name: str, t: Step, values: Array) -> None:
        """Add to a tensor's entries."""
        self.write(name, t, self.read(name, t) + values)

    def _row(self, row: Step) -> list[Any]:
        b, header = self.builder, self._header
        row = self._index((self._thread, header.tape_rows), (row, 1))
        start = self._index((self._index((row, header.span), (self._group, 1)), self._kept))
        start = b.gep(b.inttoptr(header.tape, self.vector.as_pointer()), [start])
        return [b.gep(start, [WORD(i)]) for i in range(self._kept)]

    def keep(self, row: Step, values: Array) -> None:
        """Put `values` on the tape."""
        self._store(self._row(row), list(map(self.register, values)))

    def kept(self, row: Step) -> Array:
        """The reverse of `keep`."""
        return self._lanes(self._load(self._row(row)))

    def log(self, x: Lanes) -> Lanes:
        """Of a positive number. LLVM's own would call the C library once for each lane."""
        b, digits = self.builder, 23 if self._bits == 32 else 52
        whole = ir.VectorType(ir.IntType(self._bits), self.width)
        # A small number is scaled up first, since a subnormal one has no exponent to read.
        scaled = self.choose(x, "<", 1e-30, x * 2.0**64, x).value
        bits, shift = b.bitcast(scaled, whole), whole([digits] * self.width)
        above = b.sub(bits, b.bitcast(self.register(math.sqrt(0.5)), whole))
        power = b.ashr(above, shift)
        m = Lanes(self, b.bitcast(b.sub(bits, b.shl(power, shift)), self.vector))
        power = Lanes(self, b.sitofp(b.trunc(power, ir.VectorType(INDEX, self.width)), self.vector))
        z, series = (m - 1) * (1 / (m + 1)), 0  # log m = 2 atanh z, and |z| < 0.172
        for k in reversed(range(digits // 5 + 1)):
            series = series * (z * z) + 2 / (2 * k + 1)
        result = z * series + (power - self.choose(x, "<", 1e-30, 64, 0)) * math.log(2)
        self._logs[id(result.value)] = x.value
        return result

    def _shares(self, node: Any, by: Any) -> list[tuple[Any, Any]]:
        """The derivative `by` an instruction's result, as those by its operands."""
        if id(node) in self._logs:
            x = self._logs[id(node)]
            return [(x, Lanes(self, self.builder.fdiv(self.register(by), x)))]
        if node.opname == "select":
            holds, x, y = node.operands
            pairs = (x, (by, 0)), (y, (0, by))
            select = self.builder.select
            return [(z, Lanes(self, select(holds, *map(self.register, to)))) for z, to in pairs]
        x, y, result = (Lanes(self, z) for z in (node.operands[0], node.operands[-1], node))
        rules: dict[str, Callable[[], list[tuple[Any, Any]]]] = {
            "fadd": lambda: [(x.value, by), (y.value, by)],
            "fsub": lambda: [(x.value, by), (y.value, -by)],
            "fneg": lambda: [(x.value, -by)],
            "fmul": lambda: [(x.value, by * y), (y.value, by * x)],
            "fdiv": lambda: [(y.value, -(by * result) * result)],  # only ever a reciprocal
            "load": list,
            "insertelement": list,
        }
        return rules[node.opname]()

    def pull_back(self, *pairs: tuple[Array, Array]) -> Callable[[Array], Array]:
        """Reverse-mode differentiation of the loop's body, from pairs of results and cotangents.

        It gives a function from values that the body has read to their gradient.
        """
        found: dict[int, Any] = {}

        def gather(shares: Sequence[tuple[Any, Any]]) -> None:
            for value, by in shares:
                found[id(value)] = found.get(id(value), 0) + by

        for results, cotangents in pairs:
            gather(
                [
                    (x.value, by)
                    for x, by in zip(np.ravel(results), np.ravel(cotangents), strict=True)
                ]
            )
        for node in self.builder.block.instructions[::-1]:
            if id(node) in found:
                gather(self._shares(node, found[id(node)]))
        return np.frompyfunc(lambda x: found.get(id(x.value), 0), 1, 1)
