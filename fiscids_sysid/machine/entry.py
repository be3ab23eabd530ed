"""A kernel's way in. It takes NumPy's arrays as they are, and finds and checks their memory itself.

Doing that in Python costs more than a short record's whole kernel. The offsets are those of NumPy 2's C interface.
"""

from fiscids_sysid.machine.code import INTEGER, TRUTH, Code, Memory, Value

_HEAD = object.__basicsize__ // 8
_TYPE, _DATA, _DTYPE, _FLAGS, _ITEM_SIZE = _HEAD - 1, _HEAD, _HEAD + 5, _HEAD + 6, _HEAD + 3


def _memory_of() -> str:
    """Return the function `memory`, which gives the address of an array's numbers, or -1 if it is not fit."""
    code = Code()

    def at(address: Value) -> Memory:
        return Memory(code, code.emit(f"inttoptr {address} to ptr", "ptr").name, INTEGER)

    absent, spare, given = (Value(code, name, INTEGER) for name in ("%none", "%empty", "%given"))
    is_array = at(given)[_TYPE].equals(at(spare)[_TYPE])
    array = at(code.select(is_array, given, spare))
    fit = (is_array | given.equals(absent)) & (array[_FLAGS] & 1).equals(1) & at(array[_DTYPE])[_ITEM_SIZE].equals(8)
    return code.function("memory", [str(absent), str(spare), str(given)], code.select(fit, array[_DATA], -1))


def entry(parameters: list[Value | Memory]) -> str:
    """Return the function `entry`, which calls `kernel` and returns 0; or returns 1 if an array is not fit for it.

    Before the kernel's parameters it takes None, and an empty array to stand for that.
    """
    code = Code()
    fit, declared, passed = code.constant(1, TRUTH), ["i64 %none", "i64 %empty"], []
    for parameter in parameters:
        if isinstance(parameter, Value):
            declared.append(str(parameter))
            passed.append(str(parameter))
            continue
        declared.append(f"i64 {parameter.name}")
        address = code.emit(f"call i64 @memory(i64 %none, i64 %empty, {declared[-1]})", INTEGER)
        fit &= address.differs(-1)
        passed.append(str(code.emit(f"inttoptr {address} to ptr", "ptr")))
    with code.when(fit):
        code.lines.append(f"call void @kernel({', '.join(passed)})")
    return f"{_memory_of()}\n{code.function('entry', declared, code.select(fit, 0, 1))}"
