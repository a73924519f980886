//! The places where a call ends, or goes on after a tail call.
//!
//! Nothing is written to the target's stack, so a call that jumps away is seen to end in one of two
//! ways. If every caller of the function is known, the addresses that they return to are probed,
//! which costs other code nothing. Otherwise the likely callees' own exits are.

use std::rc::Rc;

use anyhow::Result;
use nsdb_dwarf::arch::Register;
use nsdb_dwarf::{
    CallPointKind, Callers, FileAddress, Function, LocationExpr, SymbolKind, TailCallee,
};
use nsdb_ebpf::plan::{Builtin, Expr};

use super::audits::Audits;
use super::{LocationLowerer, Registers};
use crate::arch::RETURN_ADDRESS_SIZE;
use crate::target::Module;

const MAX_RETURN_ADDRESSES: usize = 128;
const MAX_TAIL_CALLERS: usize = 16;
/// Each function that is watched slows all of its calls, so a pointer has only a few tried for it.
const MAX_POINTEES: usize = 8;
const MAX_CALLEES: usize = 24;

#[derive(Clone)]
pub(super) struct CodeAddress {
    pub module: Rc<Module>,
    pub address: FileAddress,
}

impl PartialEq for CodeAddress {
    fn eq(&self, other: &CodeAddress) -> bool {
        self.module.number == other.module.number && self.address == other.address
    }
}

impl CodeAddress {
    fn beside(&self, address: FileAddress) -> CodeAddress {
        CodeAddress { module: self.module.clone(), address }
    }

    /// The address in the process, for a handler that runs at `site`.
    fn seen_from(&self, site: &CodeAddress) -> Expr {
        let is_near = self.module.number == site.module.number;
        let bias =
            if is_near { Builtin::Bias.into() } else { Expr::ModuleBias(self.module.number) };
        Expr::plus(bias, self.address.0)
    }

    fn lower(&self, expr: &LocationExpr) -> Expr {
        LocationLowerer::plain(
            self.module.binary(),
            Builtin::Bias.into(),
            &Registers::probed(),
            None,
        )
        .expr(expr)
    }

    fn callee(&self) -> Option<TailCallee> {
        self.module.binary().tail_callee(self.address)
    }
}

pub(super) struct CallExit {
    pub at: CodeAddress,
    pub guard: Option<Expr>,
    pub kind: CallPointKind,
    /// Whether this is in the caller, with the return address already popped.
    pub is_in_caller: bool,
}

impl CallExit {
    fn new(at: CodeAddress, kind: CallPointKind) -> CallExit {
        CallExit { at, guard: None, kind, is_in_caller: false }
    }

    fn require(&mut self, condition: Expr) {
        self.guard = self.guard.take().into_iter().chain([condition]).reduce(Expr::and);
    }

    fn is_unfinished(&self) -> bool {
        matches!(self.kind, CallPointKind::TailCall(_))
    }
}

/// Balanced, so that a long list makes no deep expression.
fn is_among(value: &Expr, addresses: &[CodeAddress], site: &CodeAddress) -> Expr {
    match addresses {
        [] => 0.into(),
        [only] => value.clone().equals(only.seen_from(site)),
        _ => {
            let (low, high) = addresses.split_at(addresses.len() / 2);
            is_among(value, low, site).or(is_among(value, high, site))
        }
    }
}

fn stack_word(offset: i64) -> Expr {
    Registers::probed().get(Register::STACK_POINTER).offset(offset).load(RETURN_ADDRESS_SIZE as u8)
}

/// The exits of the function, and of up to `follow` that it jumps to directly.
pub(super) fn direct_exits(
    module: &Rc<Module>,
    function: &Function,
    follow: usize,
) -> Result<Vec<CallExit>> {
    let exit = |point: nsdb_dwarf::CallPoint| {
        let at = CodeAddress { module: module.clone(), address: point.address };
        CallExit {
            guard: point.guard.map(|guard| at.lower(&guard)),
            ..CallExit::new(at, point.kind)
        }
    };
    Ok(module.binary().call_points(function, follow)?.into_iter().map(exit).collect())
}

/// Every way that a function is called.
struct KnownCallers {
    /// Those of the return addresses that can be probed.
    returns: Vec<CodeAddress>,
    has_all_returns: bool,
    /// The functions that lead to it by tail calls.
    tail_callers: Vec<CodeAddress>,
}

pub(super) struct TailCallFollower<'a> {
    pub modules: &'a [Rc<Module>],
    pub audits: &'a Audits,
    /// Whether code that other callers share may be watched.
    pub watches_callees: bool,
}

impl TailCallFollower<'_> {
    /// Arranges for the calls that `exits` leave unfinished to be seen to end, where they can be.
    pub fn follow(&self, module: &Rc<Module>, function: &Function, exits: &mut Vec<CallExit>) {
        if module.binary().is_go() || !exits.iter().any(CallExit::is_unfinished) {
            return;
        }
        let entry = CodeAddress { module: module.clone(), address: function.entry };
        let callers = self.known_callers(&entry);
        if self.watches_callees && !callers.as_ref().is_some_and(|known| known.has_all_returns) {
            self.watch_callees(&entry, function, exits);
        }
        callers.into_iter().for_each(|callers| watch_returns(&entry, callers, exits));
    }

    fn callers_in(&self, module: &Module, entry: &CodeAddress) -> Callers {
        let audit = self.audits.of(module);
        let is_home = module.number == entry.module.number;
        let mut callers =
            if is_home { audit.references().callers(entry.address) } else { Callers::default() };
        let names = entry
            .module
            .binary()
            .own_symbols()
            .iter()
            .filter(|own| own.address == entry.address && own.global);
        for name in names.filter(|own| module.binary().imports(own.name)) {
            audit.references().add_importers(name.name, &mut callers);
        }
        callers
    }

    /// `None` if a pointer may lead to the function. Its unknown callee could then enter it again in
    /// the same frame, and the two calls would not be told apart.
    fn known_callers(&self, entry: &CodeAddress) -> Option<KnownCallers> {
        let (mut reached, mut returns, mut next) = (vec![entry.clone()], Vec::new(), 0);
        while let Some(callee) = reached.get(next).cloned() {
            next += 1;
            for module in self.modules {
                let callers = self.callers_in(module, &callee);
                let at = |address| CodeAddress { module: module.clone(), address };
                returns.extend(callers.return_addresses.into_iter().map(at));
                for caller in callers.tail_callers.into_iter().map(at) {
                    reached.extend((!reached.contains(&caller)).then_some(caller));
                }
                if callers.is_address_taken || reached.len() > MAX_TAIL_CALLERS {
                    return None;
                }
            }
        }
        let tail_callers = reached.split_off(1);
        tail_callers.iter().all(can_probe).then_some(())?;
        returns.sort_by_key(|own| (own.module.number, own.address));
        returns.dedup();
        let count = returns.len();
        returns.retain(|own| own.module.binary().is_plain_return_address(own.address));
        returns.truncate(MAX_RETURN_ADDRESSES);
        // With no caller in sight, it is found by `dlsym` or from a library that is yet to be loaded.
        Some(KnownCallers {
            has_all_returns: count > 0 && returns.len() == count,
            returns,
            tail_callers,
        })
    }

    /// Every function that the dynamic linker may bind a name to, if all are known.
    fn definitions(&self, name: &str) -> Option<Vec<CodeAddress>> {
        let mut found = Vec::new();
        for module in self.modules {
            for symbol in module
                .binary()
                .own_symbols()
                .iter()
                .filter(|own| own.name == name && own.global && own.is_code())
            {
                let at = CodeAddress { module: module.clone(), address: symbol.address };
                found.extend(if symbol.kind == SymbolKind::Resolver {
                    choices(&at)?
                } else {
                    vec![at]
                });
            }
        }
        Some(found)
    }

    /// Where a jump may go; and, if it may go elsewhere too, how to find where it does.
    fn destinations(
        &self,
        entry: &CodeAddress,
        jump: &CodeAddress,
    ) -> Option<(Vec<CodeAddress>, Option<Expr>)> {
        Some(match jump.callee()? {
            TailCallee::Function(address) => (vec![jump.beside(address)], None),
            TailCallee::Import(name) => (self.definitions(name)?, None),
            TailCallee::Resolver(address) => (choices(&jump.beside(address))?, None),
            // That takes two handlers, and only one can be ordered after the entry's.
            TailCallee::Pointer(target)
                if jump != entry && jump.module.number == entry.module.number =>
            {
                let pointees = self
                    .audits
                    .of(&entry.module)
                    .references()
                    .likely_pointees(entry.address, MAX_POINTEES)?;
                (
                    pointees.into_iter().map(|own| entry.beside(own)).collect(),
                    Some(jump.lower(&target)),
                )
            }
            _ => return None,
        })
    }

    fn watch_callees(&self, entry: &CodeAddress, function: &Function, exits: &mut Vec<CallExit>) {
        let exits_of = |callee: &CodeAddress| {
            let binary = callee.module.binary();
            (callee != entry && binary.can_follow_tail_call(callee.address)).then_some(())?;
            let mut own =
                direct_exits(&callee.module, &binary.implementation(function, callee.address), 0)
                    .ok()?;
            own.push(CallExit::new(callee.clone(), CallPointKind::TailCallIn));
            own.iter().all(|exit| can_probe(&exit.at)).then_some(own)
        };
        let mut next = 0;
        while let Some(exit) = exits.get(next) {
            let (index, jump) = (next, exit.at.clone());
            next += 1;
            let found = exit.is_unfinished().then(|| self.destinations(entry, &jump)).flatten();
            let Some((callees, pointer)) = found else { continue };
            let count = callees.len();
            let (callees, added): (Vec<_>, Vec<_>) = callees
                .into_iter()
                .filter_map(|callee| exits_of(&callee).map(|own| (callee, own)))
                .unzip();
            let watched = exits.iter().filter(|own| own.kind == CallPointKind::TailCallIn).count();
            if callees.is_empty()
                || (pointer.is_none() && callees.len() < count)
                || watched + callees.len() > MAX_CALLEES
            {
                continue;
            }
            match pointer.map(|target| is_among(&target, &callees, &jump)) {
                Some(is_watched) => {
                    let mut out = CallExit {
                        guard: exits[index].guard.clone(),
                        ..CallExit::new(jump, CallPointKind::TailCallOut)
                    };
                    out.require(is_watched.clone());
                    exits[index].require(is_watched.equals(0));
                    exits.push(out);
                }
                None => exits[index].kind = CallPointKind::TailCallOut,
            }
            for own in added.into_iter().flatten() {
                exits.extend(exits.iter().all(|known| known.at != own.at).then_some(own));
            }
        }
    }
}

fn can_probe(at: &CodeAddress) -> bool {
    at.module.binary().placements(at.address, false).is_ok()
}

fn choices(resolver: &CodeAddress) -> Option<Vec<CodeAddress>> {
    let choices =
        Some(resolver.module.binary().choices(resolver.address)).filter(|own| own.is_complete)?;
    Some(choices.entries.into_iter().map(|entry| resolver.beside(entry)).collect())
}

/// Has a call that returns to one of the known addresses end there, unless it was seen to end before.
fn watch_returns(entry: &CodeAddress, callers: KnownCallers, exits: &mut Vec<CallExit>) {
    let KnownCallers { returns, tail_callers, .. } = callers;
    let leads_back = |exit: &CallExit| {
        let is_way_in = |own: &CodeAddress| own == entry || tail_callers.contains(own);
        match exit.at.callee() {
            Some(TailCallee::Function(address)) => {
                is_way_in(&exit.at.beside(address))
                    && (exit.is_unfinished() || exit.at.beside(address) != *entry)
            }
            Some(TailCallee::Import(name)) => [entry].into_iter().chain(&tail_callers).any(|own| {
                own.module
                    .binary()
                    .own_symbols()
                    .iter()
                    .any(|symbol| symbol.address == own.address && symbol.name == name)
            }),
            _ => false,
        }
    };
    if returns.is_empty()
        || !exits.iter().any(CallExit::is_unfinished)
        || exits.iter().any(leads_back)
    {
        return;
    }
    for exit in exits.iter_mut().filter(|exit| exit.kind != CallPointKind::Return) {
        let is_loop = matches!(exit.at.callee(), Some(TailCallee::Function(to)) if exit.at.beside(to) == *entry);
        if !is_loop {
            exit.require(is_among(&stack_word(0), &returns, &exit.at).equals(0));
        }
    }
    // A call that a `longjmp` left must not be ended by a later one that returns to the same place.
    exits.extend(tail_callers.into_iter().map(|at| CallExit::new(at, CallPointKind::TailCallIn)));
    exits.extend(returns.into_iter().map(|at| CallExit {
        // A jump table can lead here unseen.
        guard: Some(stack_word(-RETURN_ADDRESS_SIZE).equals(at.seen_from(&at))),
        is_in_caller: true,
        ..CallExit::new(at, CallPointKind::Return)
    }));
}
