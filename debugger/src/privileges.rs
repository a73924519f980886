//! What nsdb is allowed to do, and on whose behalf it runs.

use std::ffi::{CStr, CString};
use std::sync::OnceLock;

use rustix::thread::CapabilitySet;

use crate::model::{Error, Result};

/// The user who ran sudo.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Account {
    /// The user's id.
    pub uid: u32,
    /// The id of the user's own group.
    pub gid: u32,
    /// The user's home directory.
    pub home: Option<String>,
    pub(crate) groups: Vec<u32>,
    name: Option<String>,
}

impl Account {
    pub(crate) fn environment(&self) -> impl Iterator<Item = (&'static str, String)> {
        let variables = [
            ("USER", self.name.clone()),
            ("LOGNAME", self.name.clone()),
            ("HOME", self.home.clone()),
        ];
        variables.into_iter().filter_map(|(variable, value)| Some((variable, value?)))
    }
}

/// Whether this process has the capabilities that tracing needs.
pub fn can_trace() -> bool {
    let held =
        rustix::thread::capabilities(None).map_or(CapabilitySet::empty(), |sets| sets.effective);
    held.contains(CapabilitySet::SYS_ADMIN)
        || held.contains(CapabilitySet::BPF | CapabilitySet::PERFMON)
}

/// Fails with [`Error::NotPermitted`] unless this process can trace.
pub fn require_tracing() -> Result<()> {
    if can_trace() { Ok(()) } else { Err(Error::NotPermitted) }
}

/// `None` unless nsdb is root by way of sudo.
pub fn invoking_account() -> Result<Option<Account>> {
    let number = |variable| std::env::var(variable).ok().map(|text| text.parse::<u32>());
    let (uid, gid) = match (number("SUDO_UID"), number("SUDO_GID")) {
        _ if !rustix::process::geteuid().is_root() => return Ok(None),
        (None | Some(Ok(0)), _) => return Ok(None),
        (Some(Ok(uid)), None) => (uid, uid),
        (Some(Ok(uid)), Some(Ok(gid))) => (uid, gid),
        _ => {
            return Err(Error::other(
                "SUDO_UID or SUDO_GID is not a number, so the invoking user is unknown",
            ));
        }
    };
    let mut account = Account { uid, gid, groups: vec![gid], name: None, home: None };
    let mut storage = vec![0; 16 << 10];
    // SAFETY: all-zero is a valid `passwd`. The lookup is given the true size of the storage, and
    // the strings that it leaves there are copied before the storage goes.
    let entry: Option<(CString, CString)> = unsafe {
        let (mut entry, mut found) = (std::mem::zeroed::<libc::passwd>(), std::ptr::null_mut());
        libc::getpwuid_r(uid, &raw mut entry, storage.as_mut_ptr(), storage.len(), &raw mut found);
        (!found.is_null())
            .then(|| (CStr::from_ptr(entry.pw_name).into(), CStr::from_ptr(entry.pw_dir).into()))
    };
    if let Some((name, home)) = entry {
        let mut groups = vec![0; 4096];
        let mut count = groups.len() as i32;
        // SAFETY: `count` is the room in `groups`.
        if unsafe { libc::getgrouplist(name.as_ptr(), gid, groups.as_mut_ptr(), &raw mut count) }
            >= 0
        {
            groups.truncate(count as usize);
            account.groups = groups;
        }
        (account.name, account.home) = (name.into_string().ok(), home.into_string().ok());
    }
    Ok(Some(account))
}

static ORIGINAL_LIMIT: OnceLock<rustix::process::Rlimit> = OnceLock::new();

/// Without `uprobe_multi`, each site takes a descriptor.
pub(crate) fn raise_open_file_limit() {
    let limit = ORIGINAL_LIMIT
        .get_or_init(|| rustix::process::getrlimit(rustix::process::Resource::Nofile));
    let _ = rustix::process::setrlimit(
        rustix::process::Resource::Nofile,
        rustix::process::Rlimit { current: limit.maximum, ..*limit },
    );
}

/// The limit that a launched program would have had without nsdb.
pub(crate) fn original_open_file_limit() -> Option<libc::rlimit> {
    let or_infinite = |limit: Option<u64>| limit.unwrap_or(libc::RLIM_INFINITY);
    ORIGINAL_LIMIT.get().map(|limit| libc::rlimit {
        rlim_cur: or_infinite(limit.current),
        rlim_max: or_infinite(limit.maximum),
    })
}
