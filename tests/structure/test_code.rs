//! Removes what is compiled only for tests, which the rules exempt.

use proc_macro2::TokenStream;
use quote::ToTokens;
use syn::parse::{ParseStream, Parser};
use syn::punctuated::Punctuated;
use syn::visit_mut::{self, VisitMut};
use syn::{Attribute, Meta, MetaList, Token};

pub fn remove(file: &mut syn::File) {
    if file.attrs.iter().any(marks_test) {
        file.items.clear();
    }
    Remover.visit_file_mut(file);
}

fn conditions(list: &MetaList) -> Punctuated<Meta, Token![,]> {
    list.parse_args_with(Punctuated::parse_terminated).unwrap_or_default()
}

fn holds_only_in_tests(condition: &Meta) -> bool {
    match condition {
        Meta::Path(name) => name.is_ident("test"),
        Meta::List(list) if list.path.is_ident("cfg") || list.path.is_ident("all") => {
            conditions(list).iter().any(holds_only_in_tests)
        }
        Meta::List(list) if list.path.is_ident("any") => {
            conditions(list).iter().all(holds_only_in_tests)
        }
        _ => false,
    }
}

fn marks_test(attribute: &Attribute) -> bool {
    holds_only_in_tests(&attribute.meta)
}

/// `syn` has no one way to a node's attributes, but they are always its first tokens.
fn is_kept(node: &impl ToTokens) -> bool {
    let leading = |input: ParseStream| {
        let attributes = Attribute::parse_outer(input)?;
        input.parse::<TokenStream>().map(|_| attributes)
    };
    !leading.parse2(node.to_token_stream()).unwrap().iter().any(marks_test)
}

fn retain<T: ToTokens>(list: &mut Punctuated<T, Token![,]>) {
    *list = std::mem::take(list).into_iter().filter(is_kept).collect();
}

struct Remover;

macro_rules! remove_from {
    ($($visit:ident($node:ident: $kind:ident) => $removal:expr;)*) => {$(
        fn $visit(&mut self, $node: &mut syn::$kind) {
            $removal;
            visit_mut::$visit(self, $node);
        }
    )*};
}

impl VisitMut for Remover {
    remove_from! {
        visit_file_mut(node: File) => node.items.retain(is_kept);
        visit_item_mod_mut(node: ItemMod) => node.content.iter_mut().for_each(|(_, items)| items.retain(is_kept));
        visit_item_impl_mut(node: ItemImpl) => node.items.retain(is_kept);
        visit_item_trait_mut(node: ItemTrait) => node.items.retain(is_kept);
        visit_item_enum_mut(node: ItemEnum) => retain(&mut node.variants);
        visit_fields_named_mut(node: FieldsNamed) => retain(&mut node.named);
        visit_block_mut(node: Block) => node.stmts.retain(is_kept);
        visit_expr_match_mut(node: ExprMatch) => node.arms.retain(is_kept);
        visit_expr_struct_mut(node: ExprStruct) => retain(&mut node.fields);
    }
}
