//! The variables that a coroutine declares, and the awaits in the scope of each.

use gimli::constants as dw;

use super::future::{AWAITEE, MAX_BLOCKS};
use crate::Position;
use crate::info::Die;
use crate::types::Member;

/// What the compiler and `#[async_trait]` declare.
pub(super) const HIDDEN: [&str; 3] = [AWAITEE, "_task_context", "__ret"];

pub(super) fn variables_of(scope: &Die) -> Vec<Die> {
    scope.children().into_iter().filter(|die| die.tag() == dw::DW_TAG_variable).collect()
}

pub(super) fn line_of(variable: &Die) -> u32 {
    variable.number(dw::DW_AT_decl_line).unwrap_or(0) as u32
}

fn declaration_key(variable: &Die) -> u64 {
    variable.origin_chain().last().map_or(variable.key(), |own| own.key())
}

#[derive(Clone)]
pub(super) struct Declared {
    /// The same in every copy of the function.
    pub key: u64,
    pub die: Die,
    pub name: String,
    pub block: Die,
    /// The lines of the awaits in its scope.
    pub awaits: Vec<u32>,
    /// The last line on which something is declared in its scope.
    last_line: u32,
    /// False if it may not be in scope here.
    pub is_certain: bool,
}

impl Declared {
    pub fn is_like(&self, field: &Member) -> bool {
        field.name.as_ref() == Some(&self.name) && field.ty.to_string() == self.die.ty().to_string()
    }

    /// Whether its scope is certain to have begun before `line`, and not to have ended.
    fn spans(&self, line: u32) -> bool {
        line_of(&self.die) < line
            && self.awaits.iter().any(|own| *own <= line)
            && self.last_line >= line
    }
}

/// The variables in all of a body's blocks, outermost first.
pub(super) fn declared_in(body: &Die) -> Vec<Declared> {
    let body = body.own_reference(dw::DW_AT_abstract_origin).unwrap_or(body.clone());
    // Each block, with the index of the one around it.
    let (mut blocks, mut next) = (vec![(body, 0)], 0);
    while let Some((block, _)) = blocks.get(next).filter(|_| next < MAX_BLOCKS) {
        let inner =
            block.children().into_iter().filter(|own| own.tag() == dw::DW_TAG_lexical_block);
        blocks.extend(inner.map(|own| (own, next)));
        next += 1;
    }
    let (mut contents, mut declared) = (vec![(Vec::new(), 0); blocks.len()], Vec::new());
    for (index, (block, outer)) in blocks.iter().enumerate().skip(1).rev() {
        let (variables, (mut awaits, mut last_line)) =
            (variables_of(block), std::mem::take(&mut contents[index]));
        let awaitees = variables.iter().filter(|own| own.name().as_deref() == Some(AWAITEE));
        awaits.extend(awaitees.map(line_of));
        last_line = variables.iter().map(line_of).fold(last_line, u32::max);
        for die in variables.into_iter().rev() {
            let name = die.name().filter(|name| !HIDDEN.contains(&name.as_str()));
            let (key, block, awaits) = (declaration_key(&die), block.clone(), awaits.clone());
            declared.extend(name.map(|name| Declared {
                key,
                die,
                name,
                block,
                awaits,
                last_line,
                is_certain: true,
            }));
        }
        contents[*outer].0.extend(awaits);
        contents[*outer].1 = contents[*outer].1.max(last_line);
    }
    declared.reverse();
    declared
}

impl Position {
    /// Those of `all` that are in scope here. A copy of an inlined function leaves out the variables
    /// that have no location, with their blocks, so the scopes of those are judged by their lines.
    pub(super) fn in_scope(&self, body: &Die, all: &[Declared], head: u32) -> Vec<Declared> {
        let blocks = self.blocks(body).into_iter().skip(1);
        let open: Vec<(Die, Die)> = blocks
            .flat_map(|block| {
                block.completed(variables_of).into_iter().map(move |own| (own, block.clone()))
            })
            .collect();
        let is_copy = body.own(dw::DW_AT_abstract_origin).is_some();
        let line = self.source.as_ref().map_or(0, |source| source.line);
        let last_line = all.iter().map(|own| own.last_line).max();
        let here =
            |own: &Declared| match open.iter().find(|(die, _)| declaration_key(die) == own.key) {
                Some((die, block)) => {
                    Some(Declared { die: die.clone(), block: block.clone(), ..own.clone() })
                }
                None => {
                    let is_argument = line_of(&own.die) <= head && line > head;
                    let is_certain = is_argument || own.spans(line);
                    let may_span = line_of(&own.die) < line
                        && (own.last_line >= line || Some(own.last_line) == last_line);
                    (is_copy && (is_certain || may_span))
                        .then(|| Declared { is_certain, ..own.clone() })
                }
            };
        all.iter().filter_map(here).collect()
    }
}
