//! Turning the drafts of one course into the plan's sites and labels.

use super::*;

impl Planner<'_> {
    pub(super) fn label(
        &mut self,
        origin: &Origin,
        content: &Content,
        station: &Station,
        body: &Body,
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
        let kinds: Vec<KeyKind> = body.keys.iter().map(kind).collect();
        if *self.key_kinds.get_or_insert(kinds.clone()) != kinds {
            bail!(
                "in {}, a key is a string where elsewhere it is a number, or the other way round",
                origin.function
            );
        }
        let keys: Vec<_> = content.keys.iter().map(|(_, style)| style.clone()).collect();
        let identity = match self.spec.action {
            Action::Stack => format!("{} {:?}", origin.function, station.anchor.mount.address()),
            _ if is_pattern(self.spec) => format!("{} {keys:?}", origin.function),
            _ => format!("{keys:?}"),
        };
        let known = self.labels.iter().rposition(|label| label.identity == identity);
        self.labels.extend(known.is_none().then(|| Label {
            identity,
            origin: origin.clone(),
            keys,
            frames: station.frames.clone(),
        }));
        Ok(known.unwrap_or(self.labels.len() - 1) as u32)
    }

    pub(super) fn commit(
        &mut self,
        course: &Course,
        drafts: Vec<Draft>,
        mounts: Vec<Mounted>,
    ) -> Result<()> {
        let is_call = matches!(drafts[0].body.role, Role::Enter { .. });
        let lost_entry_words = mounts
            .iter()
            .zip(&drafts)
            .find(|(_, draft)| matches!(draft.body.role, Role::Enter { .. } | Role::Remember));
        let lost_entry_words =
            lost_entry_words.map(|(mounted, _)| mounted.lost.clone()).unwrap_or_default();
        let mut finished: Vec<(Body, Site, SiteInfo)> = Vec::new();
        for (Draft { mut body, purpose, report, .. }, mounted) in drafts.into_iter().zip(mounts) {
            let mut label = 0;
            if let Some((content, station)) = &report {
                if !is_unfinished(&station.scope) {
                    self.note_if_hopeless(content, course);
                }
                label = if self.spec.action.is_aggregate() {
                    self.label(&course.origin, content, station, &body)?
                } else {
                    0
                };
            }
            let report = report.map(|(content, station)| Report {
                items: content.items,
                shows_variables: matches!(&self.spec.action, Action::Break { print, .. } | Action::Trace { print } if print.is_empty()),
                is_return: is_call,
                result: content.result,
                is_unfinished: is_unfinished(&station.scope),
                goroutine: content.goroutine,
                scope: station.scope.clone(),
                entry_scope: is_call.then(|| course.start.scope.clone()),
                stack: station.stack.clone(),
                has_stack: self.copies_stack(),
                frames: station.frames.clone(),
                lost_words: mounted.lost,
                lost_entry_words: lost_entry_words.clone(),
            });
            body.restored = mounted.restored;
            let file_address = mounted.addresses.map_or(0, |(_, actual)| actual.0);
            let is_uretprobe = matches!(mounted.hook, Hook::Uprobe { at_return: true, .. });
            let site = Site {
                hook: mounted.hook,
                file_address,
                body: 0,
                group: self.groups,
                label,
                cost_ns: mounted.cost_ns,
            };
            let info = SiteInfo {
                origin: course.origin.clone(),
                purpose,
                addresses: mounted.addresses,
                is_emulated: mounted.is_emulated,
                report: report.map(Rc::new),
            };
            match finished.first_mut() {
                // Two probes on one instruction run in no certain order, so they become one.
                Some((
                    Body { role: Role::Enter { then: then @ None, .. }, .. },
                    entry,
                    entry_info,
                )) if file_address != 0 && entry.file_address == file_address && !is_uretprobe => {
                    (*then, entry.label, entry_info.report) =
                        (Some(body.into()), label, info.report);
                }
                _ => finished.push((body, site, info)),
            }
        }
        for (body, site, info) in finished {
            let next = self.bodies.len();
            self.sites
                .push((Site { body: *self.bodies.entry(body).or_insert(next), ..site }, info));
        }
        self.groups += 1;
        Ok(())
    }
}
