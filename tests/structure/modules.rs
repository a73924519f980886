//! A crate's tree of modules, read from its files.

use std::path::{Path, PathBuf};

use proc_macro2::{Span, TokenStream, TokenTree};
use quote::ToTokens;
use syn::ext::IdentExt;
use syn::{Expr, ExprLit, Item, ItemMod, Lit};

use crate::test_code;

pub struct Module {
    /// The names that lead to it from the crate's root.
    pub path: Vec<String>,
    /// Relative to the workspace.
    pub file: PathBuf,
    /// Without test code, and with the bodies of inner modules taken out.
    pub items: Vec<Item>,
}

impl Module {
    pub fn place(&self, span: Span) -> String {
        format!("{}:{}", self.file.display(), span.start().line)
    }

    /// Calls `visit` with each token outside doc comments, between those before and after it in
    /// its group. Unlike the syntax tree, tokens include the arguments of macros.
    pub fn each_token(&self, mut visit: impl FnMut(&[TokenTree], &TokenTree, &[TokenTree])) {
        self.items.iter().for_each(|item| walk(item.to_token_stream(), &mut visit));
    }
}

fn walk(stream: TokenStream, visit: &mut impl FnMut(&[TokenTree], &TokenTree, &[TokenTree])) {
    let tokens: Vec<TokenTree> = stream.into_iter().collect();
    if let [TokenTree::Ident(name), TokenTree::Punct(equals), TokenTree::Literal(_)] = &tokens[..]
        && name == "doc"
        && equals.as_char() == '='
    {
        return;
    }
    for (index, token) in tokens.iter().enumerate() {
        match token {
            TokenTree::Group(group) => walk(group.stream(), visit),
            _ => visit(&tokens[..index], token, &tokens[index + 1..]),
        }
    }
}

/// The modules of the crate whose root is `file`.
pub fn load(workspace: &Path, file: &Path) -> Vec<Module> {
    let mut loader = Loader { workspace, modules: Vec::new() };
    loader.add_file(Vec::new(), file, file.parent().unwrap());
    loader.modules
}

struct Loader<'a> {
    workspace: &'a Path,
    modules: Vec<Module>,
}

impl Loader<'_> {
    /// `directory` holds the files of the module's children.
    fn add_file(&mut self, path: Vec<String>, file: &Path, directory: &Path) {
        let text = std::fs::read_to_string(self.workspace.join(file))
            .unwrap_or_else(|error| panic!("{}: {error}", file.display()));
        let mut syntax = syn::parse_file(&text).unwrap_or_else(|error| {
            panic!("{}:{}: {error}", file.display(), error.span().start().line)
        });
        if text.contains("test") {
            test_code::remove(&mut syntax);
        }
        let module = Module { path, file: file.into(), items: syntax.items };
        self.add(module, directory, file.parent().unwrap());
    }

    /// A `#[path]` is relative to `base`.
    fn add(&mut self, mut module: Module, directory: &Path, base: &Path) {
        for item in &mut module.items {
            let Item::Mod(child) = item else { continue };
            let name = child.ident.unraw().to_string();
            let stated = stated_path(child).map(|stated| base.join(stated));
            let inner = directory.join(&name);
            let path = [&module.path[..], &[name]].concat();
            match (&mut child.content, stated) {
                (Some((_, items)), stated) => {
                    let (file, items) = (module.file.clone(), std::mem::take(items));
                    let inner = stated.unwrap_or(inner);
                    self.add(Module { path, file, items }, &inner, &inner);
                }
                (None, Some(file)) => self.add_file(path, &file, file.parent().unwrap()),
                (None, None) => {
                    let flat = inner.with_extension("rs");
                    let is_flat = self.workspace.join(&flat).exists();
                    self.add_file(path, &if is_flat { flat } else { inner.join("mod.rs") }, &inner);
                }
            }
        }
        self.modules.push(module);
    }
}

fn stated_path(module: &ItemMod) -> Option<String> {
    let attribute = module.attrs.iter().find(|attribute| attribute.path().is_ident("path"))?;
    match &attribute.meta.require_name_value().ok()?.value {
        Expr::Lit(ExprLit { lit: Lit::Str(path), .. }) => Some(path.value()),
        _ => None,
    }
}
