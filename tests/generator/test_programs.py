"""Holds the generator against real compilers, and the copy for one view against real gdb."""

import tempfile
import unittest
from dataclasses import replace
from pathlib import Path

import ask_gdb
import calls
import interpreter
import views
from program import Program, Question, begin
from toolchain import LANGUAGES, Failure, build

SIGNATURES = [f"sig{index}" for index in range(12)]


class Programs(unittest.TestCase):
    def setUp(self) -> None:
        self.directory = Path(self.enterContext(tempfile.TemporaryDirectory()))

    def assert_confirmed(self, program: Program, compiler: str) -> None:
        self.assertTrue(build(program, compiler, "O0", self.directory).exists())

    def test_every_compiler_confirms_every_value(self) -> None:
        for compiler, language in LANGUAGES.items():
            with self.subTest(compiler):
                self.assert_confirmed(calls.generate(1, language, SIGNATURES, 3), compiler)
                bodies = interpreter.generate(1, language, ["body0", "body1"], 3, audits=True)
                self.assert_confirmed(bodies, compiler)

    def test_a_mistaken_checksum_is_refused(self) -> None:
        program = interpreter.generate(1, "c", ["body0"], 1)
        with self.assertRaisesRegex(Failure, "checksum"):
            self.assert_confirmed(replace(program, checksum=program.checksum ^ 1), "gcc")

    def test_a_unit_is_the_same_alone_as_among_others(self) -> None:
        def values(seed: int, units: list[str]) -> str:
            return repr(calls.generate(seed, "c++", units, 2).questions[-1].visits)

        self.assertEqual(values(1, SIGNATURES), values(1, SIGNATURES[-1:]))
        self.assertNotEqual(values(1, SIGNATURES), values(2, SIGNATURES))

    def test_gdb_reads_each_view_of_one_address(self) -> None:
        program = begin("c")
        program.add("OPAQUE u64 grow(u64 start)", "{", "u64 n = start;")
        lines = [program.add(own) for own in ("n += 1;", "n *= 3;", "n -= 2;", "return n; }")]
        program.add_main(1, ["mix(grow(10));"])
        program.mix(31)
        binary = build(program, "gcc", "O2", self.directory)
        starts = views.statements(binary, program.file_name)
        seen = []
        for line in lines:
            (point,) = [(address, view) for (own, address), view in starts.items() if own == line]
            question = Question("line", "grow", "grow", line, [(0, {"n": 0})])
            (hits,) = ask_gdb.ask([(question, f"*{point[0]}")], views.at_views(binary, [point]))
            seen += [hit.values["n"] for hit in hits or []]
        self.assertEqual(seen, [10, 11, 33, 31])

    def test_gdb_reads_an_entry_value_that_no_caller_describes(self) -> None:
        program = begin("c")
        program.add("OPAQUE u64 forget(u64 first)", "{", "mix(first);", "mix(2);")
        line = program.add("mix(3);")
        program.add("return 4; }")
        program.add_main(1, ["mix(forget(hide(77)));"])
        for word in (77, 2, 3, 4):
            program.mix(word)
        question = Question("line", "forget", "forget", line, [(0, {"first": 0})])
        for compiler in ("gcc", "clang"):
            binary = build(program, compiler, "O2", self.directory)
            starts = views.statements(binary, program.file_name)
            point = min((address, view) for (own, address), view in starts.items() if own == line)
            is_gcc = compiler == "gcc"
            copy = views.at_views(binary, [point]) if is_gcc else views.without_entry_values(binary)
            (hits,) = ask_gdb.ask([(question, f"*{point[0]}")], copy)
            self.assertEqual([hit.values["first"] for hit in hits or []], [77], compiler)
