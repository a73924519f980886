//! Shorthands for writing instructions.

use super::*;

pub trait Builder: Sized {
    fn push(&mut self, insn: Insn);

    /// A label that no other place in the program has.
    fn label(&mut self) -> Label;

    fn place(&mut self, label: Label) {
        self.push(Insn::Label(label));
    }

    fn alu(&mut self, op: Alu, to: Reg, source: impl Into<Source>) {
        self.push(Insn::Alu(op, to, source.into()));
    }

    fn mov(&mut self, to: Reg, source: impl Into<Source>) {
        self.alu(Alu::Mov, to, source);
    }

    fn constant(&mut self, to: Reg, value: u64) {
        match i32::try_from(value as i64) {
            Ok(small) => self.mov(to, small),
            Err(_) => self.push(Insn::Wide(to, value)),
        }
    }

    fn address(&mut self, to: Reg, base: Reg, offset: i16) {
        self.mov(to, base);
        self.alu(Alu::Add, to, i32::from(offset));
    }

    fn load(&mut self, size: u8, to: Reg, base: Reg, offset: i16) {
        self.push(Insn::Load { size, to, base, offset });
    }

    fn store(&mut self, size: u8, base: Reg, offset: i16, value: impl Into<Source>) {
        self.push(Insn::Store { size, base, offset, value: value.into() });
    }

    fn branch(&mut self, test: Test, left: Reg, right: impl Into<Source>, target: Label) {
        self.push(Insn::Branch(test, left, right.into(), target));
    }

    fn jump(&mut self, target: Label) {
        self.push(Insn::Jump(target));
    }

    /// Runs `body` unless the test holds.
    fn unless<T>(
        &mut self,
        test: Test,
        left: Reg,
        right: impl Into<Source>,
        body: impl FnOnce(&mut Self) -> T,
    ) -> T {
        let skip = self.label();
        self.branch(test, left, right, skip);
        let result = body(self);
        self.place(skip);
        result
    }

    fn clamp(&mut self, reg: Reg, limit: u32) {
        self.unless(Test::Le, reg, limit as i32, |e| e.mov(reg, limit as i32));
    }

    fn call(&mut self, helper: Helper) {
        self.push(Insn::Call(helper));
    }

    fn atomic(&mut self, op: Atomic, base: Reg, offset: i16, value: Reg) {
        self.push(Insn::Atomic { op, base, offset, value });
    }

    fn exit(&mut self, result: i32) {
        self.mov(R0, result);
        self.push(Insn::Exit);
    }
}
