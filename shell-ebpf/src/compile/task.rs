//! What a program can learn about the running thread and its process.

use super::emitter::Emitter;
use crate::asm::*;
use crate::ir::expr::Primitive;
use crate::ir::{Builtin, Expr};
use crate::layout::{self, scratch};
use crate::{MAX_MODULES, Result, TaskLayout};

fn helper(helper: Helper) -> Expr {
    Primitive::Helper(helper).into()
}

pub(super) fn probe_read_kernel(base: Expr, offset: u32, size: u8) -> Expr {
    Primitive::ProbeRead { address: base.plus(u64::from(offset)).into(), size, in_kernel: true }
        .into()
}

impl Emitter<'_> {
    /// The id of `task` in the pid namespace that is `level` deep.
    fn id_in_namespace(task: Expr, level: u32, layout: &TaskLayout) -> Expr {
        let pid = probe_read_kernel(task, layout.thread_pid, 8);
        let is_deep_enough = Expr::Const(u64::from(level) - 1).below(probe_read_kernel(
            pid.clone(),
            layout.pid_level,
            4,
        ));
        let entry = layout.pid_numbers + level * TaskLayout::PID_ENTRY_SIZE;
        // A process in another namespace of the same depth has numbers that mean nothing here.
        let namespace = probe_read_kernel(pid.clone(), entry + 8, 8);
        let is_ours =
            probe_read_kernel(namespace, layout.namespace_inode, 4).equals(layout.own_namespace);
        is_deep_enough.and(is_ours).and(probe_read_kernel(pid, entry, 4))
    }

    pub fn builtin(&mut self, builtin: Builtin) -> Result<()> {
        let (host, task) = (self.host, helper(Helper::GetCurrentTask));
        let value = match builtin {
            Builtin::Pid | Builtin::Tid if host.namespace_level > 0 => {
                let layout = host.task_layout()?;
                let owner = if builtin == Builtin::Pid {
                    probe_read_kernel(task, layout.group_leader, 8)
                } else {
                    task
                };
                Self::id_in_namespace(owner, host.namespace_level, layout)
            }
            Builtin::Pid => helper(Helper::GetCurrentPidTgid).shift_right(32),
            Builtin::Tid => helper(Helper::GetCurrentPidTgid).extend(32, false),
            Builtin::Uid => helper(Helper::GetCurrentUidGid).extend(32, false),
            Builtin::Gid => helper(Helper::GetCurrentUidGid).shift_right(32),
            Builtin::Cpu => helper(Helper::GetSmpProcessorId),
            Builtin::Task => task,
            Builtin::Cgroup => helper(Helper::GetCurrentCgroupId),
            Builtin::MainStackTop | Builtin::ThreadPointer => match (builtin, host.task_layout()) {
                (Builtin::MainStackTop, Ok(layout)) => probe_read_kernel(
                    probe_read_kernel(task, layout.memory, 8),
                    layout.start_stack,
                    8,
                ),
                (_, Ok(layout)) => probe_read_kernel(task, layout.thread_pointer, 8),
                (_, Err(_)) => Expr::fail("the kernel has no BTF"),
            },
            other => return self.builtin_in_place(other),
        };
        self.expr(&value)?;
        match builtin {
            Builtin::ThreadPointer => self.put(8, layout::THREAD_POINTER, R0),
            Builtin::Task => self.put(8, layout::TASK, R0),
            _ => {}
        }
        Ok(())
    }

    fn builtin_in_place(&mut self, builtin: Builtin) -> Result<()> {
        match builtin {
            Builtin::Old => self.get(8, R0, layout::OLD),
            Builtin::New => self.get(8, R0, layout::NEW),
            Builtin::Latency => {
                self.get(8, R0, layout::TIME);
                self.get(8, R1, layout::ENTRY_TIME);
                self.alu(Alu::Sub, R0, R1);
            }
            Builtin::Context => self.get(8, R0, layout::CONTEXT),
            Builtin::UserRegisters => {
                self.call(Helper::GetCurrentTaskBtf);
                self.mov(R1, R0);
                self.call(Helper::TaskPtRegs);
                // Through memory, so that the verifier takes it for a plain number.
                self.put(8, layout::USER_REGISTERS, R0);
                self.get(8, R0, layout::USER_REGISTERS);
            }
            Builtin::IsTarget => {
                self.find_process()?;
                self.mov(R1, R0);
                self.mov(R0, 0);
                self.unless(Test::Eq, R1, 0, |e| e.mov(R0, 1));
            }
            _ => self.get(8, R0, layout::BIAS),
        }
        Ok(())
    }

    /// Points `r0` at the running process's load biases, or leaves it null.
    pub fn find_process(&mut self) -> Result<()> {
        self.builtin(Builtin::Pid)?;
        self.put(4, scratch::LOOKUP_KEY, R0);
        self.map_call(Helper::MapLookupElem, MapRole::Processes, scratch::LOOKUP_KEY);
        Ok(())
    }

    /// A published bias has its lowest bit set, since zero is a real bias.
    pub fn module_bias(&mut self, module: u32) -> Result<()> {
        if module as usize >= MAX_MODULES {
            self.jump(self.on_failure);
            return Ok(());
        }
        self.find_process()?;
        self.branch(Test::Eq, R0, 0, self.on_failure);
        self.load(8, R0, R0, module as i16 * 8);
        self.branch(Test::Eq, R0, 0, self.on_failure);
        self.alu(Alu::And, R0, -2);
        Ok(())
    }

    pub fn publish_bias(&mut self, then_stop: bool) -> Result<()> {
        self.find_process()?;
        self.branch(Test::Eq, R0, 0, self.on_failure);
        self.mov(R2, R0);
        self.get(4, R0, scratch::GROUP);
        self.alu(Alu::Lsh, R0, 3);
        self.index(R2, (MAX_MODULES as u32 - 1) * 8);
        self.get(8, R0, layout::BIAS);
        self.alu(Alu::Or, R0, 1);
        self.store(8, R1, 0, R0);
        if then_stop {
            self.mov(R1, libc::SIGSTOP);
            self.call(Helper::SendSignal);
        }
        Ok(())
    }

    pub fn stamp_ids(&mut self) -> Result<()> {
        if self.host.namespace_level == 0 {
            self.call(Helper::GetCurrentPidTgid);
            self.put(8, layout::TID, R0);
            return Ok(());
        }
        self.put(8, layout::TID, 0);
        self.attempt(|e| {
            for (id, offset) in [(Builtin::Tid, layout::TID), (Builtin::Pid, layout::PID)] {
                e.builtin(id)?;
                e.put(4, offset, R0);
            }
            Ok(())
        })
    }
}
