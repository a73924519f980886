//! The kernel's descriptions of its trace events.

use std::io::Read;
use std::os::fd::OwnedFd;
use std::sync::LazyLock;

use rustix::fs::{Mode, OFlags};
use rustix::mount::{FsMountFlags, FsOpenFlags, MountAttrFlags};

/// Where tracefs is not mounted, nsdb makes a read-only mount that is attached nowhere, which no
/// other process can see and which goes with nsdb.
static ROOT: LazyLock<Option<OwnedFd>> = LazyLock::new(|| {
    let mounted = |path: &str| {
        let root =
            rustix::fs::open(path, OFlags::DIRECTORY | OFlags::CLOEXEC, Mode::empty()).ok()?;
        rustix::fs::statat(&root, "events", rustix::fs::AtFlags::empty()).ok().map(|_| root)
    };
    let private = || {
        let context = rustix::mount::fsopen("tracefs", FsOpenFlags::FSOPEN_CLOEXEC).ok()?;
        rustix::mount::fsconfig_create(&context).ok()?;
        rustix::mount::fsmount(
            &context,
            FsMountFlags::FSMOUNT_CLOEXEC,
            MountAttrFlags::MOUNT_ATTR_RDONLY,
        )
        .ok()
    };
    mounted("/sys/kernel/tracing").or_else(private)
});

pub fn read(path: &str) -> Option<String> {
    let file =
        rustix::fs::openat(ROOT.as_ref()?, path, OFlags::RDONLY | OFlags::CLOEXEC, Mode::empty())
            .ok()?;
    let mut text = String::new();
    std::fs::File::from(file).read_to_string(&mut text).ok().map(|_| text)
}

pub struct Event {
    pub id: u64,
    /// Without those that every event has.
    pub fields: Vec<Field>,
}

pub struct Field {
    pub name: String,
    /// As C spells it, for one element if the field is an array.
    pub type_name: String,
    pub length: Option<u64>,
    pub offset: u64,
    pub size: u64,
    pub signed: bool,
}

fn field(line: &str) -> Option<Field> {
    let mut parts = line.trim().strip_prefix("field:")?.split(';');
    let declaration = parts.next()?;
    let (type_name, declarator) = declaration.split_at(declaration.rfind([' ', '*'])? + 1);
    let (name, length) = declarator
        .split_once('[')
        .map_or((declarator, None), |(name, rest)| (name, rest.trim_end_matches(']').parse().ok()));
    let mut number = || parts.next()?.split_once(':')?.1.parse::<u64>().ok();
    let (offset, size, signed) = (number()?, number()?, number()? == 1);
    let is_common = name.starts_with("common_") || name == "__syscall_nr";
    (!is_common).then(|| Field {
        name: name.to_string(),
        type_name: type_name.trim().to_string(),
        length,
        offset,
        size,
        signed,
    })
}

pub fn event(category: &str, name: &str) -> Option<Event> {
    let is_plain = |word: &str| {
        !word.is_empty() && word.chars().all(|c| c.is_ascii_alphanumeric() || c == '_' || c == '-')
    };
    let format = read(&format!("events/{category}/{name}/format"))
        .filter(|_| is_plain(category) && is_plain(name))?;
    let id = format.lines().find_map(|line| line.strip_prefix("ID: "))?.parse().ok()?;
    Some(Event { id, fields: format.lines().filter_map(field).collect() })
}
