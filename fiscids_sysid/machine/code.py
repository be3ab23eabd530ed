"""Write a kernel's LLVM code by running Python over symbolic values.

    def doubled(code, count, x):                  # compiled(doubled, "i*")
        for i in code.range(0, count, 4):
            x[i] = 2 * x.vector(i, 4)

The body of a `for` over `code.range`, or of a `with code.when(...)`, runs once and is recorded. What changes from one
pass to the next must therefore live in memory or in a `code.variable`.
"""

import struct
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

REAL, INTEGER, TRUTH = "double", "i64", "i1"


def _type(kind: str, width: int) -> str:
    return kind if width == 1 else f"<{width} x {kind}>"


def _arithmetic(real: str, integer: str, swapped: bool = False) -> Any:
    def operator(self: "Value", other: Any) -> "Value":
        a, b = self.code.alike(*((other, self) if swapped else (self, other)))
        return self.code.emit(f"{real if a.kind == REAL else integer} {a}, {b.name}", a.kind, a.width)

    return operator


def _comparison(real: str, integer: str) -> Any:
    def operator(self: "Value", other: Any) -> "Value":
        a, b = self.code.alike(self, other)
        test = f"fcmp {real}" if a.kind == REAL else f"icmp {integer}"
        return self.code.emit(f"{test} {a}, {b.name}", TRUTH, a.width)

    return operator


class Value:
    """A real number, an integer or a truth value; or a vector of `width` of them. A scalar is spread over a vector."""

    def __init__(self, code: "Code", name: str, kind: str, width: int = 1) -> None:
        self.code, self.name, self.kind, self.width = code, name, kind, width

    @property
    def type(self) -> str:
        return _type(self.kind, self.width)

    def __str__(self) -> str:
        return f"{self.type} {self.name}"

    def __bool__(self) -> bool:
        raise TypeError("a kernel's value is not known yet. Use code.when or code.select.")

    __add__ = __radd__ = _arithmetic("fadd contract", "add nsw")
    __mul__ = __rmul__ = _arithmetic("fmul contract", "mul nsw")
    __sub__, __rsub__ = _arithmetic("fsub contract", "sub nsw"), _arithmetic("fsub contract", "sub nsw", True)
    __truediv__, __rtruediv__ = _arithmetic("fdiv", ""), _arithmetic("fdiv", "", True)
    __floordiv__, __mod__ = _arithmetic("", "sdiv"), _arithmetic("", "srem")
    __and__, __or__ = _arithmetic("", "and"), _arithmetic("", "or")
    __lshift__, __rshift__ = _arithmetic("", "shl"), _arithmetic("", "ashr")
    __lt__, __le__ = _comparison("olt", "slt"), _comparison("ole", "sle")
    __gt__, __ge__ = _comparison("ogt", "sgt"), _comparison("oge", "sge")
    equals, differs = _comparison("oeq", "eq"), _comparison("une", "ne")

    def __neg__(self) -> "Value":
        return self.code.emit(f"fneg {self}", REAL, self.width) if self.kind == REAL else 0 - self

    def __abs__(self) -> "Value":
        return self.code.intrinsic("fabs", self)

    def lane(self, index: int) -> "Value":
        return self if self.width == 1 else self.code.emit(f"extractelement {self}, i32 {index}", self.kind)

    def picked(self, picks: Sequence[int], other: "Value | None" = None) -> "Value":
        """Return the vector of these lanes. Those of `other` count on from this one's."""
        if len(picks) == 1:
            return self.lane(picks[0])
        mask = f"<{len(picks)} x i32> <{', '.join(f'i32 {k}' for k in picks)}>"
        return self.code.emit(
            f"shufflevector {self}, {self if other is None else other}, {mask}", self.kind, len(picks)
        )

    def sum(self, width: int = 1) -> "Value":
        """Return the sum of the lanes, or the sum of the parts of this width."""
        if self.width == width:
            return self
        return (self.picked(range(self.width // 2)) + self.picked(range(self.width // 2, self.width))).sum(width)

    def all(self) -> "Value":
        """Return 1 where a truth value holds in every lane, and 0 otherwise."""
        mask = self if self.width == 1 else self.code.emit(f"bitcast {self} to i{self.width}", f"i{self.width}")
        return self.code.select(self.code.emit(f"icmp eq {mask}, -1", TRUTH), 1, 0)

    def bits(self) -> "Value":
        """Return a real number's bits as an integer, or the reverse."""
        kind = INTEGER if self.kind == REAL else REAL
        return self.code.emit(f"bitcast {self} to {_type(kind, self.width)}", kind, self.width)

    def real(self) -> "Value":
        conversion = "uitofp" if self.kind == TRUTH else "sitofp"
        target = _type(REAL, self.width)
        return self if self.kind == REAL else self.code.emit(f"{conversion} {self} to {target}", REAL, self.width)


class Memory:
    """An array of reals or of 64-bit integers. `memory + k` is the array from its entry k on."""

    def __init__(self, code: "Code", name: str, kind: str = REAL) -> None:
        self.code, self.name, self.kind = code, name, kind

    def __add__(self, offset: Any) -> "Memory":
        (index,) = self.code.alike(offset)
        address = self.code.emit(f"getelementptr inbounds {self.kind}, ptr {self.name}, {index}", "ptr")
        return Memory(self.code, address.name, self.kind)

    def aligned(self) -> "Memory":
        """Return the array from the next start of a cache line, at most seven entries on."""
        return self + ((-self.code.emit(f"ptrtoint ptr {self.name} to i64", INTEGER) >> 3) & 7)

    def vector(self, index: Any, width: int) -> Value:
        return self.code.emit(f"load {_type(self.kind, width)}, ptr {(self + index).name}, align 8", self.kind, width)

    def __getitem__(self, index: Any) -> Value:
        return self.vector(index, 1)

    def __setitem__(self, index: Any, value: Any) -> None:
        """Store a scalar, or a whole vector from `index` on."""
        value = value if isinstance(value, Value) else self.code.constant(value, self.kind)
        assert value.kind == self.kind
        self.code.lines.append(f"store {value}, ptr {(self + index).name}, align 8")

    def add(self, index: Any, value: Value | float) -> None:
        self[index] = self.vector(index, getattr(value, "width", 1)) + value

    def gather(self, rows: list[Value], stride: Any) -> Value:
        """Return the vector of the entries row·stride."""
        return self.code.packed([self[row * stride] for row in rows])

    def scatter(self, rows: list[Value], stride: Any, value: Value) -> None:
        (value,) = self.code.alike(value)
        for lane, row in enumerate(rows):
            self[row * stride] = value.lane(lane)


class Vectors:
    """Memory as an array of vectors, which start `stride` apart: end to end unless given."""

    def __init__(self, memory: Memory, width: int, stride: Any = None) -> None:
        self.memory, self.width, self.stride = memory, width, width if stride is None else stride

    def __add__(self, offset: Any) -> "Vectors":
        return Vectors(self.memory + offset * self.stride, self.width, self.stride)

    def __getitem__(self, index: Any) -> Value:
        return self.memory.vector(index * self.stride, self.width)

    def __setitem__(self, index: Any, value: Any) -> None:
        code = self.memory.code
        self.memory[index * self.stride] = code.spread(code.alike(value)[0], self.width)


class Variable:
    """A value that a loop may change. It ends in a register."""

    def __init__(self, first: Value) -> None:
        self._first, self._place = first, Memory(first.code, first.code.stack(first.type), first.kind)
        self.value = first

    @property
    def value(self) -> Value:
        return self._place.vector(0, self._first.width)

    @value.setter
    def value(self, value: Any) -> None:
        self._place[0] = self._first.code.alike(value, self._first)[0]


class Code:
    """The instructions of one function."""

    def __init__(self) -> None:
        self.lines: list[str] = []
        self._stack: list[str] = []
        self._declared: dict[str, None] = {}
        self._count = 0

    def _name(self) -> str:
        self._count += 1
        return f"v{self._count}"

    def emit(self, instruction: str, kind: str, width: int = 1) -> Value:
        self.lines.append(f"%{(name := self._name())} = {instruction}")
        return Value(self, f"%{name}", kind, width)

    def stack(self, type_: str) -> str:
        self._stack.append(f"%{(name := self._name())} = alloca {type_}")
        return f"%{name}"

    def constant(self, number: float, kind: str = REAL, width: int = 1) -> Value:
        text = f"0x{struct.pack('>d', number).hex()}" if kind == REAL else str(int(number))
        return Value(self, text if width == 1 else f"splat ({kind} {text})", kind, width)

    def spread(self, value: Value, width: int) -> Value:
        if value.width == width:
            return value
        assert value.width == 1
        whole = _type(value.kind, width)
        first = self.emit(f"insertelement {whole} poison, {value}, i32 0", value.kind, width)
        return self.emit(f"shufflevector {first}, {whole} poison, <{width} x i32> zeroinitializer", value.kind, width)

    def packed(self, scalars: list[Value]) -> Value:
        """Return the vector of these scalars."""
        whole = Value(self, "poison", scalars[0].kind, len(scalars))
        for k, scalar in enumerate(scalars if len(scalars) > 1 else []):
            whole = self.emit(f"insertelement {whole}, {scalar}, i32 {k}", whole.kind, whole.width)
        return whole if len(scalars) > 1 else scalars[0]

    def alike(self, *items: Any) -> list[Value]:
        """Return values and Python's numbers as values of one kind and width."""
        kinds = {item.kind if isinstance(item, Value) else REAL for item in items if not isinstance(item, int)}
        kind = REAL if REAL in kinds else INTEGER if INTEGER in kinds or not kinds else TRUTH
        width = max(getattr(item, "width", 1) for item in items)
        return [
            self.spread(item.real() if kind == REAL else item, width)
            if isinstance(item, Value)
            else self.constant(item, kind, width)
            for item in items
        ]

    def variable(self, first: Any, width: int = 1) -> Variable:
        (first,) = self.alike(first)
        return Variable(self.spread(first, max(width, first.width)))

    def select(self, condition: Value, yes: Any, no: Any) -> Value:
        a, b = (self.spread(each, max(each.width, condition.width)) for each in self.alike(yes, no))
        return self.emit(f"select {condition}, {a}, {b}", a.kind, a.width)

    def intrinsic(self, name: str, *arguments: Any) -> Value:
        """Call one of LLVM's functions of reals, such as sqrt or copysign."""
        values = self.alike(*arguments)
        first = values[0]
        head = f"{first.type} @llvm.{name}.{'' if first.width == 1 else f'v{first.width}'}f64"
        self._declared[f"declare {head}({', '.join(value.type for value in values)})"] = None
        return self.emit(f"call {head}({', '.join(map(str, values))})", REAL, first.width)

    def call(self, address: Value, *arrays: Memory) -> None:
        """Call the C function at this address, which takes pointers and returns nothing."""
        function = self.emit(f"inttoptr {address} to ptr", "ptr")
        self.lines.append(f"call void {function.name}({', '.join(f'ptr {array.name}' for array in arrays)})")

    def range(self, first: Any, end: Any = None, step: int = 1, going: Variable | None = None) -> Iterator[Value]:
        """Loop as Python's `range` does, but only until a pass sets `going` to 0."""
        first, end = (0, first) if end is None else (first, end)
        counter, test = self.variable(first), self._name()
        self.lines += [f"br label %{test}", f"{test}:"]
        index = counter.value
        within = index < end if step > 0 else index > end
        with self._branch(within if going is None else within & (going.value > 0), test):
            yield index
            counter.value = index + step

    def rows(self, first: Value, end: Value, width: int) -> list[Value]:
        """Return a row for each lane, from `first` on. Lanes past `end` repeat the first, and so its results."""
        return [self.select(first + lane < end, first + lane, first) for lane in range(width)]

    def when(self, condition: Value) -> Any:
        return self._branch(condition, None)

    @contextmanager
    def _branch(self, condition: Value, then: str | None) -> Iterator[None]:
        body, after = self._name(), self._name()
        self.lines += [f"br {condition}, label %{body}, label %{after}", f"{body}:"]
        yield
        self.lines += [f"br label %{then or after}", f"{after}:"]

    def function(self, name: str, parameters: list[str], result: Value | None = None) -> str:
        """Return the text of the function, with the declarations that it needs."""
        head = f"define {result.type if result is not None else 'void'} @{name}({', '.join(parameters)})"
        body = [*self._stack, *self.lines, f"ret {'void' if result is None else result}"]
        return "\n".join([*self._declared, f"{head} noinline nounwind {{", *body, "}"])
