"""Reads containers through the pretty-printers that come with libstdc++ and with Rust."""

import subprocess
import sys
from collections.abc import Callable
from importlib import import_module
from itertools import islice
from typing import Any

import gdb

Frozen = dict[str, Any] | None
ELEMENTS = 16
LONGEST_TEXT = 200
# The printers of these give no hint that their children are elements.
UNHINTED_LISTS = ("StdListPrinter", "StdSetPrinter", "StdTuplePrinter", "StdSpanPrinter")


def load_printers() -> None:
    sysroot = subprocess.check_output(["rustc", "--print", "sysroot"], text=True).strip()
    sys.path += ["/usr/share/gcc/python", f"{sysroot}/lib/rustlib/etc"]
    import_module("libstdcxx.v6").register_libstdcxx_printers(None)
    import_module("gdb_lookup").register_printers(gdb.current_progspace())


def frozen_text(text: Any) -> Frozen:
    """`text` is a lazy string, whose length may be garbage."""
    if not hasattr(text, "length") or not 0 <= text.length <= LONGEST_TEXT:
        return None
    memory = gdb.selected_inferior().read_memory(text.address, text.length) if text.length else b""
    return {"string": bytes(memory)}


def frozen_container(printer: Any, freeze: Callable[[gdb.Value], Frozen]) -> Frozen:
    # An optional or a variant stands for what it holds.
    if hasattr(printer, "contained_value"):
        held = printer.contained_value
        return {"address": 0} if held is None else freeze(held)
    hint = printer.display_hint() if hasattr(printer, "display_hint") else None
    if hint == "string":
        return frozen_text(printer.to_string())
    if hint not in ("array", "map") and type(printer).__name__ not in UNHINTED_LISTS:
        return None
    children = islice(printer.children(), ELEMENTS * (2 if hint == "map" else 1))
    items = [freeze(gdb.Value(child)) for _, child in children]
    if hint == "map":
        items = [{"items": list(pair)} for pair in zip(items[::2], items[1::2])]
    return {"items": items, "length": len(items) if len(items) < ELEMENTS else None}
