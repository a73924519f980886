//! The language-specific data area (`.gcc_except_table`), which says where exceptions land.

use gimli::{DwEhPe, Reader as _, constants as dw};

use crate::Reader;

fn offset(data: &mut Reader, encoding: DwEhPe) -> Option<u64> {
    match encoding {
        dw::DW_EH_PE_uleb128 => data.read_uleb128().ok(),
        dw::DW_EH_PE_udata4 | dw::DW_EH_PE_sdata4 => data.read_u32().ok().map(u64::from),
        dw::DW_EH_PE_udata8 | dw::DW_EH_PE_absptr => data.read_u64().ok(),
        _ => None,
    }
}

/// The landing pads of the code that begins at `start`; `None` if the table is not understood.
pub(crate) fn landing_pads(lsda: &'static [u8], start: u64) -> Option<Vec<u64>> {
    let mut data = Reader::new(lsda, gimli::LittleEndian);
    let encoding = |data: &mut Reader| data.read_u8().ok().map(DwEhPe);
    // Only code that is split into many sections counts its pads from somewhere else.
    encoding(&mut data).filter(|base| *base == dw::DW_EH_PE_omit)?;
    if encoding(&mut data)? != dw::DW_EH_PE_omit {
        let _type_table = data.read_uleb128().ok()?;
    }
    let format = encoding(&mut data)?;
    let length = usize::try_from(data.read_uleb128().ok()?).ok()?;
    let mut call_sites = data.split(length).ok()?;
    let mut pads = Vec::new();
    while !call_sites.is_empty() {
        let [_start, _length, pad] = [(); 3].map(|()| offset(&mut call_sites, format));
        let _action = call_sites.read_uleb128().ok()?;
        pads.extend(Some(pad?).filter(|pad| *pad != 0).map(|pad| start.wrapping_add(pad)));
    }
    Some(pads)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pads_are_counted_from_the_start_of_the_code() {
        let cases: [(&[u8], &[u64]); 3] = [
            (&[0xff, 0xff, 1, 0], &[]),
            (&[0xff, 0x9b, 9, 1, 9, 4, 5, 0x90, 1, 1, 20, 5, 0, 0], &[0x1090]),
            (&[0xff, 0xff, 3, 13, 4, 0, 0, 0, 5, 0, 0, 0, 0x20, 0, 0, 0, 0], &[0x1020]),
        ];
        for (lsda, pads) in cases {
            assert_eq!(landing_pads(lsda, 0x1000).unwrap(), pads);
        }
    }

    #[test]
    fn a_table_that_is_not_understood_gives_no_answer() {
        let cases: [&[u8]; 4] =
            [&[], &[0x1b, 0, 0, 0, 0], &[0xff, 0xff, 1, 8, 4], &[0xff, 0xff, 0x42, 1, 0]];
        for lsda in cases {
            assert_eq!(landing_pads(lsda, 0x1000), None);
        }
    }
}
