//! The end of a container's log, gathered from an engine's reply of any length.

/// A program can log one warning by the thousand. What is fatal comes last.
const KEPT_BYTES: usize = 1 << 20;
/// Without a terminal, a log comes in frames, each behind a stream's number, three zeros and a length.
const HEADER_BYTES: usize = 8;

#[derive(Default)]
pub struct LogTail {
    text: Vec<u8>,
    header: Vec<u8>,
    left_in_frame: usize,
}

impl LogTail {
    pub fn push(&mut self, mut chunk: &[u8]) {
        while !chunk.is_empty() {
            let wanted =
                if self.left_in_frame > 0 { self.left_in_frame } else { HEADER_BYTES - self.header.len() };
            let (part, rest) = chunk.split_at(wanted.min(chunk.len()));
            chunk = rest;
            if self.left_in_frame > 0 {
                self.left_in_frame -= part.len();
                self.text.extend_from_slice(part);
            } else {
                self.push_header(part);
            }
        }
        // At twice the size, so that no byte is moved more than once.
        if self.text.len() > 2 * KEPT_BYTES {
            self.text.drain(..self.text.len() - KEPT_BYTES);
        }
    }

    pub fn into_text(mut self) -> String {
        self.text.append(&mut self.header);
        String::from_utf8_lossy(&self.text).into_owned()
    }

    fn push_header(&mut self, part: &[u8]) {
        self.header.extend_from_slice(part);
        match self.header[..] {
            [0..=2, 0, 0, 0, a, b, c, d] => {
                self.left_in_frame = u32::from_be_bytes([a, b, c, d]) as usize;
                self.header.clear();
            }
            // A terminal's log is all text.
            [_, _, _, _, _, _, _, _] => {
                self.left_in_frame = usize::MAX;
                self.text.append(&mut self.header);
            }
            _ => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use super::{KEPT_BYTES, LogTail};

    fn read(log: &[u8], chunk_bytes: usize) -> String {
        let mut end = LogTail::default();
        log.chunks(chunk_bytes).for_each(|chunk| end.push(chunk));
        end.into_text()
    }

    #[test]
    fn a_log_reads_the_same_framed_cut_short_or_from_a_terminal_however_it_arrives() {
        let framed = b"\x01\0\0\0\0\0\0\x04Unha\x01\0\0\0\0\0\0\0\x02\0\0\0\0\0\x01\x00ndled";
        for chunk_bytes in 1..=framed.len() {
            assert_eq!(read(framed, chunk_bytes), "Unhandled");
            assert_eq!(read(b"Unhandled", chunk_bytes), "Unhandled");
            assert_eq!(read(b"short", chunk_bytes), "short");
        }
    }

    #[test]
    fn only_the_end_of_a_flood_is_kept() {
        let text = read(format!("{}last words", "x".repeat(5 * KEPT_BYTES)).as_bytes(), 4096);
        assert!(text.ends_with("xlast words"));
        assert!((KEPT_BYTES..=2 * KEPT_BYTES).contains(&text.len()));
    }
}
