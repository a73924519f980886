//! Resolves a path to the module that defines what it names, through imports, globs and re-exports.

use std::collections::BTreeMap;

use crate::mentions::{Mentions, Reach, Use, UseKind};
use crate::modules::Module;

type ModulePath<'a> = &'a [String];

/// One name may stand for a module and for an item at once.
#[derive(Clone, Copy)]
enum Meaning<'a> {
    Module(ModulePath<'a>),
    ItemOf(ModulePath<'a>),
}

/// The look-ups in progress. Globs may import each other, so a look-up can lead back to itself.
type Pending<'a> = Vec<(ModulePath<'a>, &'a str)>;

pub struct Names<'a> {
    modules: BTreeMap<ModulePath<'a>, Vec<&'a Mentions>>,
}

impl<'a> Names<'a> {
    /// A path comes twice where `cfg` chooses between two modules of one name.
    pub fn new(all: impl Iterator<Item = (&'a Module, &'a Mentions)>) -> Self {
        let mut modules = BTreeMap::<_, Vec<_>>::new();
        all.for_each(|(module, own)| modules.entry(&module.path[..]).or_default().push(own));
        Names { modules }
    }

    /// The modules that `from` depends on by a use: the last one on the path, and the one that
    /// defines the item. There are none for a name of another crate.
    pub fn reached(&self, from: ModulePath<'a>, used: &'a Use) -> Vec<ModulePath<'a>> {
        let resolve = |path| self.resolve(from, path, &mut Vec::new()).into_iter();
        let mut reached = Vec::new();
        for meaning in resolve(&used.path) {
            match meaning {
                Meaning::Module(_) if used.kind != UseKind::Import => {}
                Meaning::Module(module) | Meaning::ItemOf(module) => reached.push(module),
            }
        }
        for length in 1..used.path.len() {
            reached.extend(resolve(&used.path[..length]).filter_map(|meaning| match meaning {
                Meaning::Module(module) => Some(module),
                Meaning::ItemOf(_) => None,
            }));
        }
        if used.kind == UseKind::Macro {
            reached.extend(self.macro_definer(&used.path));
        }
        reached
    }

    /// `macro_use` and `macro_export` make a macro visible with no import.
    fn macro_definer(&self, path: &[String]) -> Option<ModulePath<'a>> {
        let name = match path {
            [name] => name,
            [root, name] if root == "crate" => name,
            _ => return None,
        };
        let mut definers =
            self.modules.iter().filter(|(_, all)| all.iter().any(|own| own.macros.contains(name)));
        definers.next().filter(|_| definers.next().is_none()).map(|(module, _)| *module)
    }

    fn resolve(
        &self,
        from: ModulePath<'a>,
        path: &'a [String],
        pending: &mut Pending<'a>,
    ) -> Vec<Meaning<'a>> {
        let mut meanings = vec![Meaning::Module(from)];
        for name in path {
            let module = meanings.iter().find_map(|meaning| match meaning {
                Meaning::Module(module) => Some(*module),
                Meaning::ItemOf(_) => None,
            });
            // What follows an item is a variant or an associated item of it.
            let Some(module) = module else { break };
            meanings = match name.as_str() {
                "crate" => vec![Meaning::Module(&[])],
                "self" => vec![Meaning::Module(module)],
                "super" => vec![Meaning::Module(&module[..module.len().saturating_sub(1)])],
                name => self.look_up(module, name, from, pending),
            };
        }
        meanings
    }

    /// What `name` means in `module`, as far as `asker` can see.
    fn look_up(
        &self,
        module: ModulePath<'a>,
        name: &'a str,
        asker: ModulePath<'a>,
        pending: &mut Pending<'a>,
    ) -> Vec<Meaning<'a>> {
        let is_visible = |reach| match reach {
            Reach::Own => asker == module,
            Reach::Descendants => asker.starts_with(module),
            Reach::Others => true,
        };
        let all = || self.modules[module].iter().copied();
        let child = [module, &[name.to_string()]].concat();
        let child = self.modules.get_key_value(&child[..]);
        let mut meanings = Vec::from_iter(child.map(|(child, _)| Meaning::Module(child)));
        if all().any(|own| {
            own.definitions.iter().any(|(defined, reach)| defined == name && is_visible(*reach))
                || own.macros.iter().any(|defined| defined == name)
        }) {
            meanings.push(Meaning::ItemOf(module));
        }
        if pending.contains(&(module, name)) {
            return meanings;
        }

        pending.push((module, name));
        let imports = || all().flat_map(|own| &own.imports).filter(|own| is_visible(own.reach));
        for import in imports().filter(|import| import.name.as_deref() == Some(name)) {
            let imported = self.resolve(module, &import.path, pending);
            // An item of another crate, or one that a macro defines, still hides the globs.
            meanings
                .extend(imported.is_empty().then(|| self.source(module, &import.path, pending)));
            meanings.extend(imported);
        }
        if meanings.is_empty() {
            for glob in imports().filter(|import| import.name.is_none()) {
                for source in self.resolve(module, &glob.path, pending) {
                    if let Meaning::Module(source) = source {
                        meanings.extend(self.look_up(source, name, module, pending));
                    }
                }
            }
        }
        pending.pop();
        meanings
    }

    /// Stands for an import whose definition is not in the source: the module that it came from.
    fn source(
        &self,
        module: ModulePath<'a>,
        path: &'a [String],
        pending: &mut Pending<'a>,
    ) -> Meaning<'a> {
        match self.resolve(module, &path[..path.len() - 1], pending).first() {
            Some(Meaning::Module(source)) => Meaning::ItemOf(source),
            _ => Meaning::ItemOf(module),
        }
    }
}
