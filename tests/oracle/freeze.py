"""Keeps what gdb reads of a value, in the form that `compare.py` takes."""

import gdb
from compare import Frozen, unchecked
from containers import ELEMENTS, frozen_container, listed

POINTERS = (gdb.TYPE_CODE_PTR, gdb.TYPE_CODE_REF, gdb.TYPE_CODE_RVALUE_REF)
RECORDS = (gdb.TYPE_CODE_STRUCT, gdb.TYPE_CODE_UNION)
INTEGERS = (gdb.TYPE_CODE_INT, gdb.TYPE_CODE_CHAR)
WIDE_LETTERS = ("wchar_t", "char32_t", "char")


def freeze(value: gdb.Value, depth: int = 1) -> Frozen:
    """`depth` is how many pointers are followed in a row."""
    try:
        return frozen(value, value.type.strip_typedefs(), depth)
    except (gdb.error, OverflowError, ValueError) as error:
        return unchecked(str(error))


def is_byte(kind: gdb.Type) -> bool:
    return bool(kind.strip_typedefs().code in INTEGERS and kind.sizeof == 1)


def is_wide_letter(kind: gdb.Type) -> bool:
    return str(kind.unqualified()) in ("wchar_t", "char16_t", "char32_t")


def frozen(value: gdb.Value, kind: gdb.Type, depth: int) -> Frozen:
    if kind.code in RECORDS:
        return frozen_record(value, kind, depth)
    if kind.code == gdb.TYPE_CODE_ARRAY:
        return frozen_array(value, kind, depth)
    if kind.name == "()":
        return listed([], 0)
    if value.is_optimized_out:
        return unchecked("optimized out")
    if kind.code in INTEGERS:
        # gdb converts no more than 64 bits, but prints them all.
        number = int(value) if kind.sizeof <= 8 else int(value.format_string(), 0)
        is_wide = kind.sizeof == 4 and kind.name in WIDE_LETTERS
        return {"kind": "integer", "number": number, "is_wide": is_wide}
    if kind.code == gdb.TYPE_CODE_BOOL:
        return {"kind": "boolean", "number": int(value)}
    if kind.code == gdb.TYPE_CODE_ENUM:
        constants = {field.name.split("::")[-1]: field.enumval for field in kind.fields()}
        return {"kind": "enum", "number": int(value), "constants": constants, "size": kind.sizeof}
    if kind.code == gdb.TYPE_CODE_FLT:
        return {"kind": "float", "number": float(value), "size": kind.sizeof}
    if kind.code in POINTERS and "synthetic" not in value.format_string(max_elements=1):
        return frozen_pointer(value, kind, depth)
    return unchecked(f"a value of type {kind}")


def frozen_array(value: gdb.Value, kind: gdb.Type, depth: int) -> Frozen:
    length = kind.range()[1] + 1
    if kind.sizeof == 0 and value.address is not None and gdb.current_language() != "rust":
        # A flexible array is shown as the address of its first element.
        return freeze(value.address.cast(kind.target().pointer()), 0)
    items = listed([freeze(value[index], depth) for index in range(min(length, ELEMENTS))], length)
    if not is_byte(kind.target()) or value.is_optimized_out:
        return items
    letters = bytes(int(value[index]) & 0xFF for index in range(length))
    is_unsigned = not kind.target().strip_typedefs().is_signed
    return {"kind": "letters", "bytes": letters, "is_unsigned": is_unsigned, "list": items}


def is_rust_enum(value: gdb.Value) -> bool:
    """gdb gives such a value's type the discriminant and the one variant that it holds."""
    unnamed = [not field.name for field in value.type.strip_typedefs().fields()]
    return gdb.current_language() == "rust" and unnamed == [True, False]


def frozen_variant(name: str, payload: gdb.Value, depth: int) -> Frozen:
    names = [field.name for field in payload.type.fields()]
    if not names:
        return {"kind": "variant", "name": name}
    held = payload["__0"] if names == ["__0"] else payload
    return {"kind": "variant", "name": name, "payload": freeze(held, depth)}


def frozen_record(value: gdb.Value, kind: gdb.Type, depth: int) -> Frozen:
    if is_rust_enum(value):
        variant = value.type.fields()[1]
        return frozen_variant(variant.name, value[variant], depth)
    if gdb.current_language() == "rust" and not all(field.name for field in kind.fields()):
        return unchecked("gdb cannot tell its variant")
    if contents := frozen_container(value, lambda item: freeze(item, depth)):
        return contents
    if not kind.fields() and kind.sizeof == 0 and "::" not in (kind.name or "::"):
        return unchecked("an incomplete type")
    fields = members(value, depth, set())
    is_numbered = [name for name, _ in fields] == [str(index) for index in range(len(fields))]
    if is_numbered and (len(fields) > 1 or (kind.name or "").startswith("(")):
        return listed([field for _, field in fields], len(fields))
    return {"kind": "record", "fields": fields}


def members(value: gdb.Value, depth: int, shared: set[str]) -> list[tuple[str, Frozen]]:
    """Bases and unnamed members lend theirs; `shared` holds the virtual bases that already have."""
    found = []
    for field in value.type.strip_typedefs().fields():
        name = field.name or ""
        is_static = not hasattr(field, "bitpos")
        if is_static or name.startswith("_vptr") or (field.is_base_class and name in shared):
            continue
        if name and not field.is_base_class:
            own = name[2:] if name.startswith("__") and name[2:].isdigit() else name
            found.append((own, freeze(value[field], depth)))
        elif contents := frozen_container(value[field], lambda item: freeze(item, depth)):
            found.append(("<base>", contents))
        else:
            shared.update([name] if field.bitpos is None else [])
            found += members(value[field], depth, shared)
    return found


def frozen_target(pointer: gdb.Value, depth: int) -> Frozen:
    """As its declared type, and as its dynamic type too where that differs."""
    target = pointer.referenced_value()
    result = freeze(target, depth)
    try:
        dynamic = target.dynamic_type.unqualified()
        if result["kind"] == "record" and dynamic != target.type.strip_typedefs().unqualified():
            whole = target.address.cast(dynamic.pointer()).dereference()
            result["dynamic"] = (str(dynamic), freeze(whole, depth))
    except gdb.error:
        # Without it, a `$type` from nsdb is a difference.
        pass
    return result


def frozen_pointer(value: gdb.Value, kind: gdb.Type, depth: int) -> Frozen:
    if kind.code != gdb.TYPE_CODE_PTR:
        return frozen_target(value, depth - 1) if depth > 0 else unchecked("too deep")
    result: Frozen = {"kind": "pointer", "address": int(value)}
    target = kind.target().strip_typedefs()
    if result["address"] == 0 or target.code in (gdb.TYPE_CODE_VOID, gdb.TYPE_CODE_FUNC):
        return result
    if is_byte(target) and "char" in (target.name or "") and "int8_t" not in str(kind.target()):
        try:
            result["text"] = value.string("latin-1").encode("latin-1")
        except gdb.error:
            result["text"] = None
    elif is_wide_letter(kind.target()):
        try:
            result["text"] = value.string().encode()
        except (gdb.error, UnicodeError):
            result["text"] = None
    elif depth > 0:
        result["target"] = frozen_target(value, depth - 1)
    return result
