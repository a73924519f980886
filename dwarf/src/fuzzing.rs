//! What the fuzz targets call.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::btf::Btf;
use crate::types::Type;
use crate::{Binary, Elf, FileAddress, Files};

struct NoFiles;

impl Files for NoFiles {
    fn open(&self, _: &Path) -> Vec<File> {
        Vec::new()
    }

    fn debug_directories(&self) -> Vec<PathBuf> {
        Vec::new()
    }

    fn download(&self, _: &str) -> Option<File> {
        None
    }

    fn warn(&self, _: String) {}
}

fn explore(ty: &Type) {
    let _ = (ty.definition(), ty.alignment(), ty.pointee().map(|target| target.definition()));
}

pub fn usdt_operands(text: &str) {
    crate::arch::usdt_operands(text, &|name| Some(FileAddress(name.len() as u64)));
}

pub fn binary(bytes: &[u8]) {
    let open = |elf| Binary::new(elf, Path::new("input"), Arc::new(NoFiles));
    let Ok(binary) = Elf::parse(bytes.to_vec().leak()).and_then(open) else { return };
    for function in binary.functions_matching(&|_| true, false).iter().take(40) {
        let position = binary.body_position(function);
        position.variables().iter().for_each(|variable| explore(&variable.ty));
        let _ = (binary.result_of(function), binary.call_points(function, 2));
        let _ = (binary.cfa_at(position.address), binary.placements(position.address, true));
    }
}

pub fn btf(bytes: &[u8]) {
    let Ok(btf) = Btf::parse(bytes.to_vec().leak(), None) else { return };
    btf.function_names().take(40).for_each(|name| drop(btf.function(name)));
    btf.typedef_names().take(40).filter_map(|name| btf.typedef(name)).for_each(|ty| explore(&ty));
}
