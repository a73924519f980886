//! What the fuzz targets call.

use std::fs::File;

use crate::commands::{open_recording, run_line};
use crate::output::{Format, Output, Sink};
use crate::session::{Mode, Session};
use crate::transcript::Transcript;

const RECORDING_HEADER: usize = 16;

pub fn transcript(bytes: &[u8]) {
    let Ok(text) = crate::user_files::decode_text(bytes) else { return };
    let transcript = Transcript::parse(&text);
    let again = Transcript::parse(&transcript.to_text());
    assert_eq!(transcript.steps.len(), again.steps.len());
}

/// Mends the checksums, so that damage reaches the decoder.
fn with_checksums(mut bytes: Vec<u8>) -> Vec<u8> {
    let mut at = RECORDING_HEADER;
    while let Some(length) = bytes.get(at..).and_then(<[u8]>::first_chunk) {
        let end = at + 8 + u32::from_le_bytes(*length) as usize;
        let Some(checksum) = bytes.get(at + 8..end).map(crc32fast::hash) else { break };
        bytes[at + 4..at + 8].copy_from_slice(&checksum.to_le_bytes());
        at = end;
    }
    bytes
}

pub fn recording(bytes: &[u8]) {
    thread_local! {
        static SESSION: std::cell::RefCell<Session> = {
            let sink = Sink::new(File::create("/dev/null").ok()).unwrap();
            Session::new(Output::new(Format::Text, sink), Mode::Batch).unwrap().into()
        };
    }
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, with_checksums(bytes.to_vec())).unwrap();
    SESSION.with_borrow_mut(|session| {
        if open_recording(session, file.path()).is_ok() {
            for line in ["hit 2", "bt full", "print *order", "up", "info locals", "report"] {
                run_line(session, line, None);
            }
        }
    });
}
