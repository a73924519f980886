//! A probe as data for a client: where it is set, and what it reads there.

use std::collections::BTreeSet;

use nsdb_commands::ProbeSpec;
use nsdb_ebpf::plan::{Expr, Handler, Node, Stmt};

use super::{Probe, Stage};
use crate::model::{Explanation, ProbeInfo, ProbeState, Reads, SiteExplanation};

fn reads(handler: &Handler) -> Reads {
    let mut reads = Reads::default();
    handler.visit(&mut |node| match node {
        Node::Expr(Expr::Load { .. }) => reads.words += 1,
        Node::Stmt(Stmt::Capture { limit, .. }) => {
            reads.blocks += 1;
            reads.block_bytes += u64::from(*limit);
        }
        Node::Stmt(Stmt::ReadText { .. }) => reads.strings += 1,
        _ => {}
    });
    reads
}

impl Probe {
    pub fn info(&self) -> ProbeInfo {
        let origins = || self.plans().flat_map(|planned| &planned.sites).map(|site| &site.origin);
        ProbeInfo {
            id: self.id,
            spec: ProbeSpec::clone(&self.spec),
            state: match self.stage {
                Stage::Disabled => ProbeState::Disabled,
                Stage::Enabled if self.is_pending() => ProbeState::Pending,
                Stage::Enabled => ProbeState::Enabled,
            },
            settings: self.settings.clone(),
            locations: self.plans().map(|planned| planned.locations).sum(),
            inlined: self.plans().map(|planned| planned.inlined).sum(),
            functions: origins().map(|origin| &origin.function).collect::<BTreeSet<_>>().len(),
            first: origins().next().map(|origin| origin.place()),
            approximations: self.approximations(),
        }
    }

    pub fn explanation(&self) -> Explanation {
        let mut sites = Vec::new();
        for planned in self.plans() {
            for (site, info) in planned.plan.sites.iter().zip(&planned.sites) {
                let items = info.report.iter().flat_map(|report| &report.items);
                sites.push(SiteExplanation {
                    place: info.origin.place(),
                    purpose: info.purpose,
                    addresses: info.addresses.map(|(requested, actual)| (requested.0, actual.0)),
                    hook: format!("{:?}", site.hook),
                    is_emulated: info.is_emulated,
                    cost_ns: site.cost_ns,
                    reads: reads(&planned.plan.bodies[site.body]),
                    values: items.map(|item| item.label.clone()).collect(),
                });
            }
        }
        Explanation {
            sites,
            listings: self.parts.iter().flat_map(|part| part.loaded.listing()).collect(),
        }
    }
}
