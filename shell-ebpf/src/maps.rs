//! Maps whose key and value sizes are known only at run time.

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};

use aya::maps::MapData;
use aya_obj::EbpfSectionKind;
use aya_obj::generated::{bpf_cmd, bpf_map_type};
use aya_obj::maps::{LegacyMap, bpf_map_def};

use crate::{Error, Result, sys};

#[derive(Clone, Copy)]
pub(crate) enum Kind {
    Hash = bpf_map_type::BPF_MAP_TYPE_HASH as isize,
    Array = bpf_map_type::BPF_MAP_TYPE_ARRAY as isize,
    PerCpuArray = bpf_map_type::BPF_MAP_TYPE_PERCPU_ARRAY as isize,
    /// Forgets its least recently used entries when full.
    LruHash = bpf_map_type::BPF_MAP_TYPE_LRU_HASH as isize,
    Ring = bpf_map_type::BPF_MAP_TYPE_RINGBUF as isize,
}

pub(crate) fn create(
    name: &str,
    kind: Kind,
    key_size: u32,
    value_size: u32,
    max_entries: u32,
) -> Result<MapData> {
    let def = bpf_map_def {
        map_type: kind as u32,
        key_size,
        value_size,
        max_entries,
        ..Default::default()
    };
    let map = LegacyMap {
        def,
        inner_def: None,
        section_index: 0,
        section_kind: EbpfSectionKind::Maps,
        symbol_index: None,
        data: Vec::new(),
    };
    Ok(MapData::create(aya_obj::Map::Legacy(map), &format!("nsdb_{name}"), None)?)
}

pub(crate) fn descriptor(map: &MapData) -> i32 {
    map.fd().as_fd().as_raw_fd()
}

pub(crate) struct RawMap {
    data: MapData,
    key_size: usize,
    value_size: usize,
}

impl RawMap {
    pub fn new(
        name: &str,
        kind: Kind,
        key_size: u32,
        value_size: u32,
        entries: u32,
    ) -> Result<RawMap> {
        let data = create(name, kind, key_size, value_size, entries)?;
        Ok(RawMap { data, key_size: key_size as usize, value_size: value_size as usize })
    }

    /// A map with one value, which programs address directly.
    pub fn holding(name: &str, value: &[u8]) -> Result<RawMap> {
        let map = RawMap::new(name, Kind::Array, 4, value.len() as u32, 1)?;
        map.set(&[0; 4], value)?;
        Ok(map)
    }

    pub fn descriptor(&self) -> i32 {
        descriptor(&self.data)
    }

    fn fd(&self) -> BorrowedFd<'_> {
        self.data.fd().as_fd()
    }

    /// Runs a command on `key`, with a buffer that starts as `initial`; `None` if there is no entry.
    fn access(&self, command: bpf_cmd, key: &[u8], initial: &[u8]) -> Result<Option<Vec<u8>>> {
        let mut key = key.to_vec();
        key.resize(self.key_size, 0);
        let mut buffer = initial.to_vec();
        buffer.resize(self.value_size, 0);
        // SAFETY: the key and the buffer were just given the sizes that the map was created with,
        // no raw map is per CPU, and each caller's command is on one element.
        match unsafe { sys::map_access(command, self.fd(), &key, &mut buffer) } {
            Ok(()) => Ok(Some(buffer)),
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            Err(error) => Err(Error::refused("use a BPF map")(error)),
        }
    }

    pub fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        self.access(bpf_cmd::BPF_MAP_LOOKUP_ELEM, key, &[])
    }

    pub fn set(&self, key: &[u8], value: &[u8]) -> Result<()> {
        self.access(bpf_cmd::BPF_MAP_UPDATE_ELEM, key, value).map(drop)
    }

    pub fn take(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        self.access(bpf_cmd::BPF_MAP_LOOKUP_AND_DELETE_ELEM, key, &[])
    }

    pub fn clear(&self) -> Result<()> {
        self.entries()?.iter().try_for_each(|(key, _)| self.take(key).map(drop))
    }

    /// A hash map's keys and values. Each bucket is read at once, so none is missed or repeated.
    pub fn entries(&self) -> Result<Vec<(Vec<u8>, Vec<u8>)>> {
        const BATCH: usize = 256;
        let (mut keys, mut values) =
            (vec![0; BATCH * self.key_size], vec![0; BATCH * self.value_size]);
        let (mut entries, mut position) = (Vec::new(), None);
        loop {
            // SAFETY: each buffer has room for `BATCH` items of the size that the map was created with.
            let batch = unsafe {
                sys::map_batch(self.fd(), &mut position, &mut keys, &mut values, BATCH as u32)
            };
            let (count, is_last) = batch.map_err(Error::refused("read a BPF map"))?;
            let pairs = keys.chunks(self.key_size).zip(values.chunks(self.value_size)).take(count);
            entries.extend(pairs.map(|(key, value)| (key.to_vec(), value.to_vec())));
            if is_last {
                return Ok(entries);
            }
        }
    }
}
