//! Text from outside: its encoding, and making it safe to show.

/// Tells the encoding of text from its start, and the length of its byte-order mark.
pub fn encoding_of(start: &[u8]) -> (&'static encoding_rs::Encoding, usize) {
    // UTF-16 without a mark shows by the zeros beside its ASCII characters.
    let (pairs, _) = start[..start.len().min(16)].as_chunks::<2>();
    let has_zeros_at = |side: usize| {
        !pairs.is_empty() && pairs.iter().all(|pair| pair[side] == 0 && pair[1 - side] != 0)
    };
    encoding_rs::Encoding::for_bom(start).unwrap_or(match (has_zeros_at(0), has_zeros_at(1)) {
        (true, _) => (encoding_rs::UTF_16BE, 0),
        (_, true) => (encoding_rs::UTF_16LE, 0),
        _ => (encoding_rs::UTF_8, 0),
    })
}

/// Returns outside text that is safe to show: control and direction characters become `�`.
pub fn printable(text: &str, max_chars: usize) -> String {
    let is_unsafe = |c: char| {
        c.is_control()
            || matches!(c, '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
    };
    text.chars()
        .take(max_chars)
        .map(|c| if is_unsafe(c) { char::REPLACEMENT_CHARACTER } else { c })
        .collect()
}
