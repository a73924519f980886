//! What one command has learnt of each module's calls.

use std::cell::RefCell;
use std::collections::HashMap;
use std::rc::Rc;

use nsdb_dwarf::CallAudit;

use crate::target::Module;

#[derive(Default)]
pub(super) struct Audits(RefCell<HashMap<u32, Rc<CallAudit>>>);

impl Audits {
    pub fn of(&self, module: &Module) -> Rc<CallAudit> {
        let new = || Rc::new(CallAudit::new(module.binary()));
        self.0.borrow_mut().entry(module.number).or_insert_with(new).clone()
    }
}
