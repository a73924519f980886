"""Reads containers through the pretty-printers that come with libstdc++ and with Rust."""

import re
import subprocess
import sys
from collections.abc import Callable
from importlib import import_module
from itertools import islice
from typing import Any

import gdb
from compare import Frozen, unchecked

Freeze = Callable[[gdb.Value], Frozen]
ELEMENTS = 16
LONGEST_LIST = 256
LONGEST_TEXT = 4096
# The printers of these give no hint that their children are elements.
UNHINTED_LISTS = ("StdListPrinter", "StdSetPrinter", "StdTuplePrinter", "StdSpanPrinter")
# Types that nsdb shows as one of their members.
WRAPPERS = {
    r"std::array<": "_M_elems",
    r"std::__1::array<": "__elems_",
    r"std::shared_ptr<": "_M_ptr",
    r"std::__1::shared_ptr<": "__ptr_",
    r"core::cell::(Unsafe|Ref|)Cell<": "value",
    r"core::mem::manually_drop::ManuallyDrop<": "value",
    r"core::ptr::non_null::NonNull<": "pointer",
}
# Types that nsdb shows by content and gdb cannot. Other tests hold them against known values.
WITHOUT_PRINTER = re.compile(
    r"std::__1::(basic_string|basic_string_view|vector|deque|queue|stack|span|tuple|optional"
    r"|variant|unique_ptr|list|map|set|unordered_map)<|std::atomic<"
    r"|alloc::(rc::Rc|sync::Arc)<|core::sync::atomic::Atomic"
)


def load_printers() -> None:
    sysroot = subprocess.check_output(["rustc", "--print", "sysroot"], text=True).strip()
    sys.path += ["/usr/share/gcc/python", f"{sysroot}/lib/rustlib/etc"]
    import_module("libstdcxx.v6").register_libstdcxx_printers(None)
    import_module("gdb_lookup").register_printers(gdb.current_progspace())


def listed(items: list[Frozen], length: int) -> Frozen:
    return {"kind": "list", "items": items, "length": length}


def frozen_text(text: Any) -> Frozen:
    """`text` is a lazy string, whose length may be garbage."""
    if not hasattr(text, "length") or not 0 <= text.length <= LONGEST_TEXT:
        return unchecked("a string of no likely length")
    memory = gdb.selected_inferior().read_memory(text.address, text.length) if text.length else b""
    return {"kind": "text", "text": bytes(memory)}


def frozen_elements(printer: Any, width: int, freeze: Freeze) -> Frozen:
    """A map's printer yields keys and values by turns, so its `width` is 2."""
    children = [child for _, child in islice(printer.children(), LONGEST_LIST * width)]
    items = [freeze(gdb.Value(child)) for child in children[: ELEMENTS * width]]
    if width == 2:
        items = [listed(list(pair), 2) for pair in zip(items[::2], items[1::2])]
    length = len(children) // width
    return {**listed(items, length), "is_long": length == LONGEST_LIST}


def frozen_container(value: gdb.Value, freeze: Freeze) -> Frozen | None:
    """None for a value that is no container."""
    name = value.type.strip_typedefs().tag or ""
    if WITHOUT_PRINTER.match(name):
        return unchecked("gdb has no printer for it")
    for pattern, member in WRAPPERS.items():
        if re.match(pattern, name):
            return freeze(value[member])
    printer: Any = gdb.default_visualizer(value) if name else None
    if name.startswith("std::unique_ptr<"):
        return freeze(next(printer.children())[1])
    # An optional or a variant stands for what it holds.
    if hasattr(printer, "contained_value"):
        held = printer.contained_value
        return {"kind": "nothing"} if held is None else freeze(held)
    hint = printer.display_hint() if hasattr(printer, "display_hint") else None
    if hint == "string":
        return frozen_text(printer.to_string())
    if hint in ("array", "map") or type(printer).__name__ in UNHINTED_LISTS:
        return frozen_elements(printer, 2 if hint == "map" else 1, freeze)
    return None
