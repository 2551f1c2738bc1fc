//! A Stratum message, borrowed from its line, and the forms that its fields take.

use hashbeat_verifier::BlockId;

use super::json::{Reader, Value};

/// The longest extranonce1 or extranonce2 that is followed. A whole script has 100 bytes.
pub(crate) const MAX_EXTRANONCE: usize = 64;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Method {
    /// There is none: the message answers a request.
    #[default]
    Answer,
    Submit,
    Notify,
    SetDifficulty,
    SetExtranonce,
    SetVersionMask,
    Subscribe,
    /// Asks for the transactions of a job.
    Get,
    /// Says that the connection will carry many miners, each with a `client_id`.
    Passthrough,
    /// Says that one of those has left.
    Terminate,
    Reconnect,
    Other,
}

impl Method {
    /// ckpool and cgminer go by the start of a name, in either case.
    fn named(name: &[u8]) -> Self {
        const NAMES: [(&str, Method); 11] = [
            ("mining.submit", Method::Submit),
            ("mining.notify", Method::Notify),
            ("mining.set_difficulty", Method::SetDifficulty),
            ("mining.set_extranonce", Method::SetExtranonce),
            ("mining.set_version_mask", Method::SetVersionMask),
            ("mining.subscribe", Method::Subscribe),
            ("mining.get", Method::Get),
            ("mining.passthrough", Method::Passthrough),
            ("mining.node", Method::Passthrough),
            ("mining.term", Method::Terminate),
            ("client.reconnect", Method::Reconnect),
        ];
        if name == b"mining.submit" {
            return Self::Submit;
        }
        let is_start = |start: &str| {
            name.get(..start.len()).is_some_and(|own| own.eq_ignore_ascii_case(start.as_bytes()))
        };
        NAMES.into_iter().find(|(start, _)| is_start(start)).map_or(Self::Other, |known| known.1)
    }
}

/// Any request, notification or answer.
#[derive(Debug, Default)]
pub(crate) struct Message<'a> {
    pub(crate) id: Value<'a>,
    pub(crate) method: Method,
    pub(crate) method_name: Value<'a>,
    /// As many as a job has. Any more are ignored.
    pub(crate) params: [Value<'a>; 9],
    /// Where ESP-Miner looks for a job's `clean_jobs`.
    pub(crate) last_param: Value<'a>,
    pub(crate) result: Value<'a>,
    pub(crate) error: Value<'a>,
    /// Which miner of a ckpool passthrough it is from, or for.
    pub(crate) client: Option<u64>,
}

impl<'a> Message<'a> {
    pub(crate) fn parse(line: &'a [u8]) -> Option<Self> {
        let mut message = Self::default();
        Reader::new(line).fields(|key, reader| {
            if key == b"params" && reader.peek()? == b'[' {
                let mut params = message.params.iter_mut();
                return reader.items(|item| {
                    message.last_param = item;
                    params.next().into_iter().for_each(|param| *param = item);
                });
            }
            let value = reader.value()?;
            match key {
                b"id" => message.id = value,
                b"method" if value.is_string() => {
                    (message.method, message.method_name) = (Method::named(&value.text()), value);
                }
                b"result" => message.result = value,
                b"error" => message.error = value,
                b"client_id" => {
                    message.client = str::from_utf8(value.raw()).ok().and_then(|id| id.parse().ok())
                }
                _ => {}
            }
            Some(())
        })?;
        Some(message)
    }

    /// Tells whether it answers a request with a no.
    pub(crate) fn is_refusal(&self) -> bool {
        self.method == Method::Answer
            && match self.result.raw() {
                b"true" => false,
                b"false" => true,
                _ => self.result.is_null() || !self.error.is_null(),
            }
    }

    /// Returns extranonce1 and the size of extranonce2, if it has the shape of an answer to
    /// `mining.subscribe`. Miners ignore any further items.
    pub(crate) fn subscription(&self) -> Option<[Value<'a>; 2]> {
        match self.result.items()?[..] {
            [_, first, size, ..] if first.is_string() && size.number().is_some() => {
                Some([first, size])
            }
            _ => None,
        }
    }
}

/// Reads the size of extranonce2, which may be written `8.0`.
pub(crate) fn extranonce_size(value: Value<'_>) -> Option<u8> {
    let size = value.number().filter(|size| (0.0..=MAX_EXTRANONCE as f64).contains(size))?;
    Some(size as u8)
}

/// Returns the digits that C's `strtoul` would read as hex, without their prefix.
pub(crate) fn hex_digits(text: &[u8]) -> &[u8] {
    let digits = match text.trim_ascii_start() {
        [b'0', b'x' | b'X', digits @ ..] | digits => digits,
    };
    &digits[..digits.iter().position(|byte| nibble(*byte) > 15).unwrap_or(digits.len())]
}

/// Returns the value of a hex digit, or more than 15 for any other byte.
pub(crate) fn nibble(digit: u8) -> u8 {
    const VALUES: [u8; 256] = {
        let mut values = [0xff; 256];
        let mut value = 0;
        while value < 16 {
            values[b"0123456789abcdef"[value] as usize] = value as u8;
            values[b"0123456789ABCDEF"[value] as usize] = value as u8;
            value += 1;
        }
        values
    };
    VALUES[usize::from(digit)]
}

/// Returns the low 64 bits of the number that these hex digits make.
pub(crate) fn number_of(digits: &[u8]) -> u64 {
    digits.iter().fold(0, |number, digit| number << 4 | u64::from(nibble(*digit)))
}

pub(crate) fn hex_word(value: Value<'_>) -> Option<u32> {
    let text = value.text();
    let digits = hex_digits(&text);
    (value.is_string() && !digits.is_empty()).then(|| number_of(digits) as u32)
}

pub(crate) fn hex_bytes(value: Value<'_>) -> Option<Vec<u8>> {
    let text = value.bare();
    if !value.is_string() || !text.len().is_multiple_of(2) {
        return None;
    }
    let mut bytes = vec![0; text.len() / 2];
    faster_hex::hex_decode(text, &mut bytes).ok()?;
    Some(bytes)
}

/// Reads a job's parent, which comes with each 4-byte word reversed.
pub(crate) fn parent(value: Value<'_>) -> Option<BlockId> {
    let mut bytes: [u8; 32] = hex_bytes(value)?.try_into().ok()?;
    bytes.chunks_exact_mut(4).for_each(<[u8]>::reverse);
    Some(BlockId::from_le_bytes(bytes))
}

/// Sums up a short name by FNV-1a. Two names with one sum cost at most a wasted hash.
pub(crate) fn fingerprint(bytes: impl IntoIterator<Item = u8>) -> u64 {
    let step = |sum: u64, byte| (sum ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3);
    bytes.into_iter().fold(0xcbf2_9ce4_8422_2325, step)
}
