//! Split DWARF: the `.dwo` files and `.dwp` packages that skeleton units point to.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use gimli::{Dwarf, DwarfPackage, LittleEndian, SectionId};

use super::DebugInfo;
use crate::{Elf, Reader, Result, leak};

fn split_section(elf: &Elf, id: SectionId) -> Result<Reader> {
    Ok(Reader::new(id.dwo_name().map_or(Ok(&[][..]), |name| elf.section(name))?, LittleEndian))
}

impl DebugInfo {
    /// The full unit behind `skeleton`, if it is one and its file is found.
    pub(super) fn split_unit(
        &self,
        skeleton: &gimli::Unit<Reader>,
    ) -> Option<(&'static Dwarf<Reader>, gimli::Unit<Reader>)> {
        let id = skeleton.dwo_id?;
        let name = self.dwarf.attr_string(skeleton, skeleton.dwo_name().ok()??).ok()?;
        let name = Path::new(OsStr::from_bytes(name.slice()));
        let built_in =
            Path::new(OsStr::from_bytes(skeleton.comp_dir.map_or(&[], |dir| dir.slice())));
        let beside = self.path.with_file_name(name.file_name().unwrap_or_default());

        let packaged = self.package().and_then(|package| package.find_cu(id, &self.dwarf).ok()?);
        let loose = [built_in.join(name), beside].into_iter().flat_map(|path| self.open_all(&path));
        let loose = loose.filter_map(|elf| {
            let mut dwarf = Dwarf::load(|id| split_section(&elf, id)).ok()?;
            dwarf.make_dwo(&self.dwarf);
            Some(dwarf)
        });
        let found = packaged.into_iter().chain(loose).find_map(|dwarf| {
            let mut units = dwarf.units().map_while(|h| h.ok()).filter_map(|h| dwarf.unit(h).ok());
            let mut unit = units.find(|unit| unit.dwo_id == Some(id))?;
            unit.copy_relocated_attributes(skeleton);
            Some((leak(dwarf), unit))
        });
        if found.is_none() {
            self.complain(|| {
                let (name, path) = (name.display(), self.path.display());
                format!("{name}, which holds debug information of {path}, is missing or from another build")
            });
        }
        found
    }

    fn open_all(&self, path: &Path) -> Vec<Elf> {
        self.files.open(path).iter().filter_map(|file| Elf::open(file).ok()).collect()
    }

    fn package(&self) -> Option<&DwarfPackage<Reader>> {
        let open = || {
            let mut path = self.path.clone().into_os_string();
            path.push(".dwp");
            let elf = self.open_all(&PathBuf::from(path)).into_iter().next()?;
            DwarfPackage::load(|id| split_section(&elf, id), Reader::new(&[], LittleEndian)).ok()
        };
        self.package.get_or_init(open).as_ref()
    }
}
