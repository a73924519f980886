//! Turning the drafts of one layout into the plan's sites and labels.

use super::*;
use crate::model::CANCELLED;

fn is_same_file(a: &Hook, b: &Hook) -> bool {
    matches!((a, b), (Hook::Uprobe { file: a, .. }, Hook::Uprobe { file: b, .. }) if std::sync::Arc::ptr_eq(a, b))
}

fn is_cancelled(scope: &Scope) -> bool {
    let result = scope.special("retval");
    result.is_some_and(|own| own.place.failure().is_some_and(|why| &**why == CANCELLED))
}

impl Planner<'_> {
    pub(super) fn label(
        &mut self,
        origin: &Origin,
        captures: &Captures,
        capture_site: &CaptureSite,
        handler: &Handler,
    ) -> Result<u32> {
        let kind = |key: &Key| match key {
            Key::Integer(_) => KeyKind::Integer,
            Key::Text(_) | Key::SavedText(_) => KeyKind::Text {
                limit: if *key == Key::Text(Text::ThreadName) {
                    16
                } else {
                    self.settings.string_size
                },
            },
            Key::UserStack { .. } => KeyKind::UserStack,
            Key::KernelStack => KeyKind::KernelStack,
        };
        let kinds: Vec<KeyKind> = handler.keys.iter().map(kind).collect();
        if *self.key_kinds.get_or_insert(kinds.clone()) != kinds {
            bail!(
                "in {}, a key is a string where elsewhere it is a number, or the other way round",
                origin.function
            );
        }
        let keys: Vec<_> = captures.keys.iter().map(|(_, style)| style.clone()).collect();
        let identity = match self.spec.action {
            Action::Stack => {
                format!("{} {:?}", origin.function, capture_site.point.target.address())
            }
            _ if is_pattern(self.spec) => format!("{} {keys:?}", origin.function),
            _ => format!("{keys:?}"),
        };
        let known = self.labels.iter().rposition(|label| label.identity == identity);
        self.labels.extend(known.is_none().then(|| RowLabel {
            identity,
            origin: origin.clone(),
            keys,
            frames: capture_site.frames.clone(),
            has_returned: capture_site.has_returned(),
        }));
        Ok(known.unwrap_or(self.labels.len() - 1) as u32)
    }

    pub(super) fn commit(
        &mut self,
        layout: &ProbeLayout,
        drafts: Vec<Draft>,
        chosen_sites: Vec<ChosenSite>,
    ) -> Result<()> {
        let is_call = matches!(drafts[0].handler.role, Role::Enter { .. });
        let lost_entry_words = chosen_sites.iter().zip(&drafts).find(|(_, draft)| {
            matches!(draft.handler.role, Role::Enter { .. } | Role::SaveEntryRegisters)
        });
        let lost_entry_words =
            lost_entry_words.map(|(chosen, _)| chosen.lost.clone()).unwrap_or_default();
        let mut finished: Vec<(Handler, Site, SiteInfo)> = Vec::new();
        for (Draft { mut handler, purpose, report, .. }, chosen) in
            drafts.into_iter().zip(chosen_sites)
        {
            let mut label = 0;
            if let Some((captures, capture_site)) = &report {
                if !is_unfinished(&capture_site.scope) && !is_cancelled(&capture_site.scope) {
                    self.note_if_hopeless(captures, layout);
                }
                label = if self.spec.action.is_aggregate() {
                    self.label(&layout.origin, captures, capture_site, &handler)?
                } else {
                    0
                };
            }
            let report = report.map(|(captures, capture_site)| RecordLayout {
                items: captures.items,
                shows_variables: matches!(&self.spec.action, Action::Break { print, .. } | Action::Trace { print } if print.is_empty()),
                is_return: is_call,
                result: captures.result,
                is_unfinished: is_unfinished(&capture_site.scope),
                goroutine: captures.goroutine,
                scope: capture_site.scope.clone(),
                entry_scope: is_call.then(|| layout.start.scope.clone()),
                stack: capture_site.stack.clone(),
                has_stack: self.copies_stack(),
                frames: capture_site.frames.clone(),
has_returned: capture_site.has_returned(),
                lost_words: chosen.lost,
                lost_entry_words: lost_entry_words.clone(),
            });
            handler.restored = chosen.restored;
            let file_address = chosen.addresses.map_or(0, |(_, actual)| actual.0);
            let is_uretprobe = matches!(chosen.hook, Hook::Uprobe { at_return: true, .. });
            let site = Site {
                hook: chosen.hook,
                file_address,
                body: 0,
                group: self.groups,
                label,
                cost_ns: chosen.cost_ns,
            };
            let info = SiteInfo {
                origin: layout.origin.clone(),
                purpose,
                addresses: chosen.addresses,
                is_emulated: chosen.is_emulated,
                report: report.map(Rc::new),
            };
            match finished.first_mut() {
                // Two probes on one instruction run in no certain order, so they become one.
                Some((
                    Handler { role: Role::Enter { then: then @ None, .. }, .. },
                    entry,
                    entry_info,
                )) if file_address != 0
                    && entry.file_address == file_address
                    && is_same_file(&entry.hook, &site.hook)
                    && !is_uretprobe =>
                {
                    (*then, entry.label, entry_info.report) =
                        (Some(handler.into()), label, info.report);
                }
                _ => finished.push((handler, site, info)),
            }
        }
        for (handler, site, info) in finished {
            let next = self.handlers.len();
            self.sites
                .push((Site { body: *self.handlers.entry(handler).or_insert(next), ..site }, info));
        }
        self.groups += 1;
        Ok(())
    }
}
