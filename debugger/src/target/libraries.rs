//! Predicting which libraries the dynamic linker will load, so that probes can be in them first.

use std::env;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::rc::Rc;

use super::Module;
use crate::arch::{CACHED_LIBRARY_FLAGS, LIBRARY_DIRECTORIES};

const MAX_LIBRARIES: usize = 1024;

/// As a shell finds it, or else in the current directory, as gdb does.
pub fn find_program(name: &str) -> Option<PathBuf> {
    let is_executable = |path: &PathBuf| {
        path.metadata().is_ok_and(|stat| stat.is_file() && stat.permissions().mode() & 0o111 != 0)
    };
    let directories = env::var_os("PATH").filter(|_| !name.contains('/')).unwrap_or_default();
    let on_path =
        env::split_paths(&directories).map(|directory| directory.join(name)).find(is_executable);
    on_path
        .or_else(|| Some(PathBuf::from(name)).filter(|path| path.exists()))
        .and_then(|path| std::path::absolute(path).ok())
}

/// The sonames and paths of the 64-bit libraries in the dynamic linker's cache.
fn cached_libraries() -> Vec<(String, PathBuf)> {
    const MAGIC: &[u8] = b"glibc-ld.so.cache1.1";

    let file = std::fs::read("/etc/ld.so.cache").unwrap_or_default();
    let cache = file
        .windows(MAGIC.len())
        .position(|window| window == MAGIC)
        .map_or(&[][..], |start| &file[start..]);
    let word = |bytes: &[u8], at: usize| {
        bytes.get(at..).and_then(<[u8]>::first_chunk).map_or(0, |word| u32::from_le_bytes(*word))
    };
    let text = |at: u32| {
        Some(
            String::from_utf8_lossy(cache.get(at as usize..)?.split(|byte| *byte == 0).next()?)
                .into_owned(),
        )
    };
    let entries =
        cache.get(48..).unwrap_or_default().chunks_exact(24).take(word(cache, 20) as usize);
    let generic =
        entries.filter(|entry| word(entry, 0) == CACHED_LIBRARY_FLAGS && entry[16..] == [0; 8]);
    generic
        .filter_map(|entry| Some((text(word(entry, 4))?, text(word(entry, 8))?.into())))
        .collect()
}

/// A system library by its short name: `libc`, `c` or `libc.so.6`.
pub fn find_library(name: &str) -> Option<PathBuf> {
    let is_meant = |soname: &str| {
        [name.to_string(), format!("lib{name}")]
            .iter()
            .any(|stem| soname == stem || soname.starts_with(&format!("{stem}.so.")))
    };
    let by_soname = || {
        LIBRARY_DIRECTORIES
            .iter()
            .flat_map(std::fs::read_dir)
            .flatten()
            .flatten()
            .find(|entry| is_meant(&entry.file_name().to_string_lossy()))
    };
    cached_libraries()
        .into_iter()
        .find(|(soname, _)| is_meant(soname))
        .map(|(_, path)| path)
        .or_else(|| by_soname().map(|entry| entry.path()))
}

fn directories(list: Option<&str>, owner: &Module) -> Vec<PathBuf> {
    let origin = owner.path.parent().unwrap_or(Path::new("/")).to_string_lossy();
    let expand = |directory: &str| {
        directory.replace("${ORIGIN}", &origin).replace("$ORIGIN", &origin).into()
    };
    list.unwrap_or_default()
        .split(':')
        .filter(|directory| !directory.is_empty())
        .map(expand)
        .collect()
}

/// The executable, then its libraries in the order in which they are loaded.
pub fn with_dependencies(
    executable: Rc<Module>,
    open: &dyn Fn(&Path) -> Option<Rc<Module>>,
) -> Vec<Rc<Module>> {
    let cache = cached_libraries();
    let preloaded = env::var("LD_PRELOAD").unwrap_or_default();
    let inherited = directories(executable.binary().elf().dynamic().rpath.as_deref(), &executable);
    let interpreter = executable.binary().elf().interpreter();
    let mut modules = vec![executable];
    let mut seen: Vec<String> = Vec::new();
    for next in 0..MAX_LIBRARIES {
        let Some(owner) = modules.get(next).cloned() else { break };
        let mut dynamic = owner.binary().elf().dynamic();
        if next == 0 {
            dynamic.needed.splice(
                ..0,
                preloaded.split([' ', ':']).filter(|name| !name.is_empty()).map(str::to_string),
            );
            dynamic.needed.extend(interpreter.clone());
        }
        let mut search = if dynamic.runpath.is_none() {
            [directories(dynamic.rpath.as_deref(), &owner), inherited.clone()].concat()
        } else {
            Vec::new()
        };
        search.extend(directories(env::var("LD_LIBRARY_PATH").ok().as_deref(), &owner));
        search.extend(directories(dynamic.runpath.as_deref(), &owner));
        for name in dynamic.needed {
            if seen.contains(&name) {
                continue;
            }
            let cached =
                cache.iter().filter(|(soname, _)| *soname == name).map(|(_, path)| path.clone());
            let searched = search.iter().map(|directory| directory.join(&name)).chain(cached);
            let mut candidates = searched.chain(
                LIBRARY_DIRECTORIES.iter().map(|directory| Path::new(directory).join(&name)),
            );
            let found = if name.contains('/') {
                open(Path::new(&name))
            } else {
                candidates.find_map(|path| open(&path))
            };
            modules.extend(
                found.filter(|module| modules.iter().all(|known| known.number != module.number)),
            );
            seen.push(name);
        }
    }
    modules
}
