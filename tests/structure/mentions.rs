//! The names that one module defines, imports and uses, as they are written.

use std::collections::BTreeSet;

use proc_macro2::{Ident, Span, TokenStream, TokenTree};
use syn::ext::IdentExt;
use syn::visit::{self, Visit};
use syn::{Item, UseTree, Visibility};

#[derive(Default)]
pub struct Mentions {
    /// Its items, other than modules.
    pub definitions: Vec<(String, Reach)>,
    pub macros: Vec<String>,
    pub imports: Vec<Import>,
    pub uses: Vec<Use>,
    /// How many blocks are around the node that is being visited.
    depth: usize,
    /// The variables that the current item has bound so far, which hide items of the same name.
    variables: BTreeSet<String>,
}

/// Which modules can see a name.
#[derive(Clone, Copy)]
pub enum Reach {
    Own,
    Descendants,
    Others,
}

pub struct Import {
    /// Absent for a glob.
    pub name: Option<String>,
    pub path: Vec<String>,
    pub reach: Reach,
}

pub struct Use {
    pub path: Vec<String>,
    pub kind: UseKind,
    pub span: Span,
}

#[derive(Clone, Copy, PartialEq)]
pub enum UseKind {
    Import,
    Macro,
    Other,
}

fn name_of(ident: &Ident) -> String {
    ident.unraw().to_string()
}

fn is_punct(token: Option<&TokenTree>, wanted: char) -> bool {
    matches!(token, Some(TokenTree::Punct(punct)) if punct.as_char() == wanted)
}

impl Mentions {
    pub fn of(items: &[Item]) -> Mentions {
        let mut mentions = Mentions::default();
        items.iter().for_each(|item| mentions.visit_item(item));
        mentions
    }

    fn reach(&self, visibility: &Visibility) -> Reach {
        match visibility {
            _ if self.depth > 0 => Reach::Own,
            Visibility::Inherited => Reach::Descendants,
            _ => Reach::Others,
        }
    }

    fn add_use(&mut self, path: Vec<String>, kind: UseKind, span: Span) {
        if kind != UseKind::Other || !matches!(&path[..], [only] if self.variables.contains(only)) {
            self.uses.push(Use { path, kind, span });
        }
    }

    fn add_path(&mut self, path: &syn::Path, kind: UseKind) {
        if let (None, Some(first)) = (path.leading_colon, path.segments.first()) {
            let names = path.segments.iter().map(|segment| name_of(&segment.ident));
            self.add_use(names.collect(), kind, first.ident.span());
        }
    }

    fn add_imports(&mut self, prefix: &[String], tree: &UseTree, reach: Reach) {
        let extended = |ident: &Ident| match name_of(ident) {
            name if name == "self" && !prefix.is_empty() => prefix.to_vec(),
            name => [prefix, &[name]].concat(),
        };
        let (name, path, span) = match tree {
            UseTree::Path(path) => {
                return self.add_imports(&extended(&path.ident), &path.tree, reach);
            }
            UseTree::Group(group) => {
                return group.items.iter().for_each(|tree| self.add_imports(prefix, tree, reach));
            }
            UseTree::Name(own) => {
                (extended(&own.ident).pop(), extended(&own.ident), own.ident.span())
            }
            UseTree::Rename(own) => {
                (Some(name_of(&own.rename)), extended(&own.ident), own.ident.span())
            }
            UseTree::Glob(glob) => (None, prefix.to_vec(), glob.star_token.span),
        };
        self.add_use(path.clone(), UseKind::Import, span);
        self.imports.push(Import { name, path, reach });
    }

    /// A macro's arguments have no syntax tree, so whatever looks like a path counts as one.
    fn scan(&mut self, prefix: &[String], stream: TokenStream) {
        let tokens: Vec<TokenTree> = stream.into_iter().collect();
        let mut path = prefix.to_vec();
        for (index, token) in tokens.iter().enumerate() {
            let before = |distance| index.checked_sub(distance).and_then(|at| tokens.get(at));
            let after = |distance: usize| tokens.get(index + distance);
            match token {
                TokenTree::Group(group) => {
                    self.scan(&std::mem::replace(&mut path, prefix.to_vec()), group.stream());
                }
                TokenTree::Ident(ident) => {
                    path.push(name_of(ident));
                    let has_colon = is_punct(after(1), ':');
                    let is_joined = has_colon && is_punct(after(2), ':');
                    if is_joined
                        && matches!(after(3), Some(TokenTree::Ident(_) | TokenTree::Group(_)))
                    {
                        continue;
                    }
                    let path = std::mem::replace(&mut path, prefix.to_vec());
                    let is_member = is_punct(before(1), '.') && !is_punct(before(2), '.');
                    let is_label = has_colon && !is_joined;
                    if path.len() > 1 || !(is_member || is_label || is_punct(before(1), '$')) {
                        let is_call = is_punct(after(1), '!') && !is_punct(after(2), '=');
                        let kind = if is_call { UseKind::Macro } else { UseKind::Other };
                        self.add_use(path, kind, ident.span());
                    }
                }
                _ => {}
            }
        }
    }
}

impl Visit<'_> for Mentions {
    fn visit_item(&mut self, item: &Item) {
        if self.depth == 0 {
            self.variables.clear();
        }
        let defined = match item {
            Item::Const(own) => Some((&own.ident, &own.vis)),
            Item::Enum(own) => Some((&own.ident, &own.vis)),
            Item::Fn(own) => Some((&own.sig.ident, &own.vis)),
            Item::Static(own) => Some((&own.ident, &own.vis)),
            Item::Struct(own) => Some((&own.ident, &own.vis)),
            Item::Trait(own) => Some((&own.ident, &own.vis)),
            Item::Type(own) => Some((&own.ident, &own.vis)),
            Item::Union(own) => Some((&own.ident, &own.vis)),
            Item::Macro(own) => {
                self.macros.extend(own.ident.as_ref().map(name_of));
                None
            }
            Item::Use(own) if own.leading_colon.is_none() => {
                return self.add_imports(&[], &own.tree, self.reach(&own.vis));
            }
            _ => None,
        };
        if let Some((ident, visibility)) = defined {
            self.definitions.push((name_of(ident), self.reach(visibility)));
        }
        visit::visit_item(self, item);
    }

    fn visit_impl_item(&mut self, item: &syn::ImplItem) {
        if self.depth == 0 {
            self.variables.clear();
        }
        visit::visit_impl_item(self, item);
    }

    fn visit_block(&mut self, block: &syn::Block) {
        self.depth += 1;
        visit::visit_block(self, block);
        self.depth -= 1;
    }

    /// In `let x = x()`, the variable does not yet hide the function.
    fn visit_local(&mut self, local: &syn::Local) {
        local.init.iter().for_each(|init| self.visit_local_init(init));
        self.visit_pat(&local.pat);
    }

    fn visit_pat_ident(&mut self, pattern: &syn::PatIdent) {
        let name = name_of(&pattern.ident);
        if name.starts_with(char::is_uppercase) {
            self.add_use(vec![name], UseKind::Other, pattern.ident.span());
        } else {
            self.variables.insert(name);
        }
        visit::visit_pat_ident(self, pattern);
    }

    fn visit_path(&mut self, path: &syn::Path) {
        self.add_path(path, UseKind::Other);
        visit::visit_path(self, path);
    }

    fn visit_macro(&mut self, call: &syn::Macro) {
        self.add_path(&call.path, UseKind::Macro);
        self.scan(&[], call.tokens.clone());
    }

    fn visit_attribute(&mut self, attribute: &syn::Attribute) {
        if let syn::Meta::List(list) = &attribute.meta {
            self.scan(&[], list.tokens.clone());
        }
    }
}
