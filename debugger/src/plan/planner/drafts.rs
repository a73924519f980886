//! The handlers of one layout, before they are given their exact places.

use super::*;
use crate::plan::async_layouts::capture_futures;

impl Planner<'_> {
    pub(super) fn hit_draft<'c>(
        &mut self,
        layout: &'c ProbeLayout,
        location: &ResolvedLocation,
        request: &ProbeRequest,
        at_entry: &mut WordNeeds,
    ) -> Result<Draft<'c>> {
        let start = &layout.start;
        let (captures, mut vars) = match self.rescope {
            Some(rescope) => {
                let (scope, is_same_caller) = rescope(&start.scope);
                let (captures, vars) =
                    ProbeRequest { condition: None, ..*request }.at_hit(&scope)?;
                let own = ProbeRequest { action: &Action::Stack, ..*request }
                    .at_hit(&start.scope)?
                    .0
                    .condition;
                (
                    Captures {
                        condition: own.into_iter().chain([is_same_caller]).reduce(Expr::and),
                        ..captures
                    },
                    vars,
                )
            }
            None => request.at_hit(&start.scope)?,
        };
        let role = if let ResolvedLocation::Data(watched) = location {
            Role::Change(watched.bits())
        } else {
            Role::Hit
        };
        let mut draft = self.reporting(
            Draft::new(&start.point, role, "hit"),
            captures,
            start,
            &mut vars,
            at_entry,
        );
        if !at_entry.required.is_empty() && draft.handler.role == Role::Hit {
            draft.handler.call =
                start.point.call.clone().filter(|call| !matches!(call.frame, Expr::Fail(_)));
            draft.handler.role =
                if draft.handler.call.is_some() { Role::HitWithEntryRegisters } else { Role::Hit };
        }
        Ok(draft)
    }

    pub(super) fn call_drafts<'c>(
        &mut self,
        layout: &'c ProbeLayout,
        request: &ProbeRequest,
        at_entry: &mut WordNeeds,
    ) -> Result<Vec<Draft<'c>>> {
        let start = &layout.start;
        let mut entry_lowerer = Lowerer::new(&start.scope);
        let entry = request.at_entry(&mut entry_lowerer, &start.scope)?;
        let mut drafts = Vec::new();
        let mut lowered: Vec<(&Rc<Scope>, Captures, Vars)> = Vec::new();
        for exit in &layout.exits {
            if !lowered.iter().any(|(scope, ..)| Rc::ptr_eq(scope, &exit.scope)) {
                let mut lowerer = Lowerer::at_return(&exit.scope, entry_lowerer);
                lowered.push((
                    &exit.scope,
                    request.at_return(&mut lowerer, &exit.scope, &start.scope, &entry)?,
                    lowerer.vars.clone(),
                ));
                entry_lowerer = lowerer.into_entry().unwrap_or_else(|| Lowerer::new(&start.scope));
            }
            if let Some((_, captures, vars)) =
                lowered.iter().find(|(scope, ..)| Rc::ptr_eq(scope, &exit.scope))
            {
                drafts.push(self.reporting(
                    Draft::new(&exit.point, Role::Return, "return"),
                    captures.clone(),
                    exit,
                    &mut vars.clone(),
                    at_entry,
                ));
            }
        }
        let mut draft = Draft::new(
            &start.point,
            Role::Enter { saved: entry_lowerer.take_saved(), then: None },
            "entry",
        );
        self.note_if_hopeless(&entry, layout);
        draft.handler.condition = entry.condition.clone();
        let return_address = layout.return_address.iter().map(|at| {
            Stmt::Try(vec![Stmt::Capture { address: at.clone(), length: 8.into(), limit: 8 }])
        });
        let has_uretprobe = layout
            .exits
            .iter()
            .any(|exit| matches!(exit.point.target, AttachTarget::Uretprobe { .. }));
        let check = self.uretprobe_check.iter().filter(|_| has_uretprobe).cloned();
        draft.handler.statements =
            check.chain(return_address).chain(entry.statements(Phase::Entry)).collect();
        draft.note_words(entry.read_plans(Phase::Entry), at_entry);
        drafts.insert(0, draft);
        Ok(drafts)
    }

    pub(super) fn note_if_hopeless(&mut self, captures: &Captures, layout: &ProbeLayout) {
        let keys = captures
            .keys
            .iter()
            .filter_map(|(key, _)| if let Key::Integer(value) = key { Some(value) } else { None });
        let mut exprs = captures
            .condition
            .iter()
            .chain(keys)
            .chain(captures.measure.iter().map(|measure| &measure.value));
        if let Some(Expr::Fail(why)) = exprs.find(|expr| matches!(expr, Expr::Fail(_))) {
            let place = layout
                .origin
                .source
                .as_ref()
                .map_or(layout.origin.function.to_string(), ToString::to_string);
            self.hopeless.get_or_insert(format!("At {place} a value that this needs is unavailable ({why}); such hits will be counted as lost."));
        }
    }

    fn reporting<'c>(
        &self,
        mut draft: Draft<'c>,
        captures: Captures,
        capture_site: &'c CaptureSite,
        vars: &mut Vars,
        at_entry: &mut WordNeeds,
    ) -> Draft<'c> {
        let handler = &mut draft.handler;
        (handler.condition, handler.measure) =
            (captures.condition.clone(), captures.measure.clone());
        handler.keys = captures.keys.iter().map(|(key, _)| key.clone()).collect();
        if self.copies_stack() {
            handler.statements = capture_site.stack.capture(self.settings.stack_size, vars);
            handler.statements.extend(capture_futures(capture_site));
            draft.words.wants_all = true;
        }
        handler.statements.extend(captures.statements(Phase::Report));
        if self.spec.action == Action::Stack {
            handler.keys.push(Key::Integer(Builtin::Pid.into()));
            handler
                .keys
                .extend(self.options.stacks_per_process.then_some(Key::Text(Text::ThreadName)));
            handler
                .keys
                .extend((!self.options.without_user_stack).then(|| capture_site.stack.user_key()));
            handler.keys.extend(
                (matches!(capture_site.stack, StackSource::Kernel)
                    && !self.options.without_kernel_stack)
                    .then_some(Key::KernelStack),
            );
        }
        draft.note_words(captures.read_plans(Phase::Report), at_entry);
        draft.report = Some((captures, capture_site));
        draft
    }
}
