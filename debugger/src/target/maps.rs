//! A process's mappings, as `/proc` lists them.

use std::io;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Mapping {
    pub addresses: Range<u64>,
    pub offset: u64,
    /// Zero for anonymous memory. The device is no help: under overlayfs and Btrfs it is not the
    /// one that `stat` gives.
    pub inode: u64,
    pub path: PathBuf,
    pub is_readable: bool,
    pub is_writable: bool,
    pub is_executable: bool,
    pub is_shared: bool,
}

impl Mapping {
    /// A path is any bytes, which is why the line is not read as text.
    pub fn parse(line: &[u8]) -> Option<Mapping> {
        let mut fields = line.splitn(6, |byte| *byte == b' ');
        let mut text = || std::str::from_utf8(fields.next()?).ok();
        let (range, permissions, offset, _device, inode) =
            (text()?, text()?, text()?, text()?, text()?);
        let path = fields.next().unwrap_or_default().trim_ascii_start();
        let path = path.strip_suffix(b" (deleted)").unwrap_or(path);
        let (start, end) = range.split_once('-')?;
        let hex = |digits| u64::from_str_radix(digits, 16).ok();
        Some(Mapping {
            addresses: hex(start)?..hex(end)?,
            offset: hex(offset)?,
            inode: inode.parse().ok()?,
            path: std::ffi::OsStr::from_bytes(path).into(),
            is_readable: permissions.contains('r'),
            is_writable: permissions.contains('w'),
            is_executable: permissions.contains('x'),
            is_shared: permissions.contains('s'),
        })
    }

    pub fn size(&self) -> u64 {
        self.addresses.end - self.addresses.start
    }

    /// The part of its file that it shows.
    pub fn offsets(&self) -> Range<u64> {
        self.offset..self.offset.saturating_add(self.size())
    }

    /// The address at which the file's first byte would be.
    pub fn file_start(&self) -> u64 {
        self.addresses.start.wrapping_sub(self.offset)
    }
}

/// In ascending order.
pub fn mappings(thread: u32) -> io::Result<Vec<Mapping>> {
    let maps = std::fs::read(format!("/proc/{thread}/maps"))?;
    Ok(maps.split(|byte| *byte == b'\n').filter_map(Mapping::parse).collect())
}

pub fn mapping_at(mappings: &[Mapping], address: u64) -> Option<&Mapping> {
    let candidate = mappings.get(mappings.partition_point(|own| own.addresses.end <= address));
    candidate.filter(|mapping| mapping.addresses.contains(&address))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_line_gives_its_range_file_and_permissions() {
        let file =
            Mapping::parse(b"1000-3000 r-xp 00005000 08:01 77    /a b\xff (deleted)").unwrap();
        assert_eq!((file.offsets(), file.inode), (0x5000..0x7000, 77));
        assert_eq!(file.path.as_os_str().as_bytes(), b"/a b\xff");
        assert!(file.is_executable && !file.is_writable && !file.is_shared);
        let anonymous = Mapping::parse(b"4000-5000 rw-s 00000000 00:00 0").unwrap();
        assert!(anonymous.is_writable && anonymous.is_shared && !anonymous.is_executable);
        let both = [file, anonymous];
        let inodes = [0xfff, 0x1000, 0x2fff, 0x3000, 0x4000, 0x5000]
            .map(|address| mapping_at(&both, address).map(|own| own.inode));
        assert_eq!(inodes, [None, Some(77), Some(77), None, Some(0), None]);
    }
}
