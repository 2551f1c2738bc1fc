//! Committed mode without the pool's help: keep the last 4 bytes of extranonce2 for the commitment.
//!
//! The miner is given a shorter extranonce2, and the 4 bytes at the front of the coinbase's
//! second half. Each such job gets an id of the relay's own, which is mapped back when a share
//! comes. This module does no I/O.

use std::collections::VecDeque;

use hashbeat_verifier::BlockId;
use serde_json::Value;

use super::message;

const RESERVED: usize = 4;
/// What the miner must keep. Fast machines run out of less.
const MIN_LEFT: u64 = 4;
const MAX_SIZE: u64 = 64;
/// Twenty minutes' worth at a job every 10 s. No pool accepts a job that old.
const JOBS_KEPT: usize = 128;
/// Some miners read a job id as a hex number of 64 bits, and write it back without leading zeros.
const FIRST_ID: u32 = 0xb000_0000;

type Tag = [u8; RESERVED];

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
enum Mode {
    /// The pool has not given the extranonce2 size yet.
    #[default]
    Undecided,
    Reserving,
    /// There is too little room. The connection stays this way.
    Passing,
}

/// The pool sent a job that cannot be rewritten, to a miner that already has a shortened
/// extranonce2. Its shares would be refused, so the connection must be made afresh.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct UnreadableJob;

/// A job as the miner was given it.
#[derive(Debug)]
struct Issued {
    id: u32,
    /// The pool's id, as JSON.
    pool_id: Box<str>,
    tag: Tag,
    /// The miner's extranonce2 size at the time.
    size: u8,
}

#[derive(Debug, Default)]
pub(crate) struct Reservation {
    mode: Mode,
    /// The miner's extranonce2 size.
    size: u8,
    /// The pool's latest job as it came, while it may be sent again.
    job: Option<(BlockId, Box<[u8]>)>,
    /// Newest first. The first `job_tags` of them were made from `job`.
    issued: VecDeque<Issued>,
    job_tags: usize,
}

impl Reservation {
    pub(crate) fn is_reserving(&self) -> bool {
        self.mode == Mode::Reserving
    }

    pub(crate) fn is_without_room(&self) -> bool {
        self.mode == Mode::Passing
    }

    /// Returns what the miner should get in place of a line from the pool, if anything.
    pub(crate) fn for_miner(
        &mut self,
        line: &[u8],
        tag_for: impl FnOnce(BlockId) -> Tag,
    ) -> Result<Option<Vec<u8>>, UnreadableJob> {
        if self.mode == Mode::Passing {
            return Ok(None);
        }
        let Ok(mut message) = serde_json::from_slice::<Value>(line) else {
            return self.pass_unread(line).map(|()| None);
        };
        let size = match message["method"].as_str() {
            Some("mining.notify") if self.is_reserving() => {
                let parent =
                    message["params"][1].as_str().and_then(message::parent).ok_or(UnreadableJob)?;
                self.job = Some((parent, line.into()));
                self.job_tags = 0;
                return self.issue(message, tag_for(parent)).map(Some).ok_or(UnreadableJob);
            }
            Some("mining.notify") => {
                self.mode = Mode::Passing;
                None
            }
            // A miner applies these from its next job, and the pool from the pool's next job.
            // Sending the old job again would put the two out of step.
            Some("mining.set_difficulty") => {
                self.job = None;
                None
            }
            Some("mining.set_extranonce") if self.is_reserving() => {
                message.pointer_mut("/params/1")
            }
            None if message["result"][1].is_string() => message.pointer_mut("/result/2"),
            _ if message.is_object() => None,
            _ => return self.pass_unread(line).map(|()| None),
        };
        let Some((size, bytes)) = size.and_then(|size| size.as_u64().map(|bytes| (size, bytes)))
        else {
            return Ok(None);
        };
        self.job = None;
        if bytes < RESERVED as u64 + MIN_LEFT {
            self.mode = Mode::Passing;
            return Ok(None);
        }
        self.mode = Mode::Reserving;
        self.size = bytes.min(MAX_SIZE) as u8 - RESERVED as u8;
        *size = (bytes - RESERVED as u64).into();
        Ok(Some(to_line(&message)))
    }

    /// Checks that bytes from the pool, which will go to the miner as they are, hold no job.
    pub(crate) fn pass_unread(&self, bytes: &[u8]) -> Result<(), UnreadableJob> {
        let has_job =
            self.is_reserving() && memchr::memmem::find(bytes, b"\"mining.notify\"").is_some();
        if has_job { Err(UnreadableJob) } else { Ok(()) }
    }

    /// Returns the pool's latest job again under a new tag, if that job is on `parent`.
    pub(crate) fn renew(&mut self, parent: BlockId, tag: Tag) -> Option<Vec<u8>> {
        let (_, line) = self.job.as_ref().filter(|(on, _)| *on == parent && self.is_reserving())?;
        // The same job under the same tag would have the miner repeat its work.
        if self.job_tags >= JOBS_KEPT
            || self.issued.iter().take(self.job_tags).any(|job| job.tag == tag)
        {
            return None;
        }
        let mut message: Value = serde_json::from_slice(line).ok()?;
        // Shares of the earlier jobs are still good, so the miner must not drop them.
        *message.pointer_mut("/params/8")? = false.into();
        self.issue(message, tag)
    }

    fn issue(&mut self, mut notify: Value, tag: Tag) -> Option<Vec<u8>> {
        let id = self.issued.front().and_then(|last| last.id.checked_add(1)).unwrap_or(FIRST_ID);
        let pool_id = std::mem::replace(notify.pointer_mut("/params/0")?, format!("{id:x}").into());
        let Value::String(coinbase_end) = notify.pointer_mut("/params/3")? else { return None };
        coinbase_end.insert_str(0, &hex::encode(tag));
        self.issued.truncate(JOBS_KEPT - 1);
        self.issued.push_front(Issued {
            id,
            pool_id: pool_id.to_string().into(),
            tag,
            size: self.size,
        });
        self.job_tags += 1;
        Some(to_line(&notify))
    }

    /// Returns what the pool should get in place of a line from the miner, if anything.
    ///
    /// Only the two fields are spliced, so that the id and the worker's name keep their bytes.
    pub(crate) fn for_pool(&self, line: &[u8]) -> Option<Vec<u8>> {
        if self.issued.is_empty() {
            return None;
        }
        #[derive(serde::Deserialize)]
        struct Line<'a> {
            method: &'a str,
            #[serde(borrow)]
            params: Vec<&'a serde_json::value::RawValue>,
        }
        // Blanking the bytes that are not ASCII keeps every offset, and makes the line valid UTF-8.
        let ascii: String =
            line.iter().map(|&byte| if byte.is_ascii() { byte.into() } else { '?' }).collect();
        let parsed: Line<'_> = serde_json::from_str(&ascii).ok()?;
        let inside_quotes = |index: usize| {
            let text = parsed.params.get(index)?.get();
            let start = text.as_ptr().addr() - ascii.as_ptr().addr();
            (parsed.method == "mining.submit" && text.starts_with('"'))
                .then(|| start + 1..start + text.len() - 1)
        };
        let id = inside_quotes(1)?;
        let extranonce = inside_quotes(2)?;
        let number = message::hex_word(&ascii[id.clone()])?;
        let job = self.issued.iter().find(|job| job.id == number)?;
        // ckpool pads or cuts an extranonce2 of the wrong length, which must come before the tag.
        let mut second = line[extranonce.clone()].to_vec();
        if second.len() != 2 * usize::from(self.size) {
            second.resize(2 * usize::from(job.size), b'0');
        }
        second.extend(hex::encode(job.tag).bytes());
        let between = &line[id.end + 1..extranonce.start];
        Some(
            [
                &line[..id.start - 1],
                job.pool_id.as_bytes(),
                between,
                &second,
                &line[extranonce.end..],
            ]
            .concat(),
        )
    }
}

fn to_line(message: &Value) -> Vec<u8> {
    format!("{message}\n").into_bytes()
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    const PARENT: BlockId = BlockId::from_bytes([0x11; 32]);

    fn notify(id: &str, end: &str, clean: bool) -> Value {
        let params =
            json!([id, "11".repeat(32), "aa", end, [], "20000000", "1d00ffff", "00000000", clean]);
        json!({ "method": "mining.notify", "params": params })
    }

    fn pass(reservation: &mut Reservation, message: &Value) -> Option<Value> {
        let line = reservation.for_miner(&to_line(message), |_| [1, 2, 3, 4]).unwrap()?;
        Some(serde_json::from_slice(&line).unwrap())
    }

    fn mining() -> Reservation {
        let mut reservation = Reservation::default();
        let subscribed = pass(&mut reservation, &json!({ "id": 1, "result": [[], "ab", 8] }));
        assert_eq!(subscribed.unwrap()["result"][2], 4);
        assert_eq!(
            pass(&mut reservation, &notify("j", "bb", true)),
            Some(notify("b0000000", "01020304bb", true))
        );
        reservation
    }

    #[test]
    fn a_share_reaches_the_pool_with_its_job_id_and_whole_extranonce() {
        let line = b"{\"params\": [\"w\xff\", \"b0000000\", \"cafebabe\", \"0\", \"0\"], \"id\": 9, \"method\": \"mining.submit\"}\r\n";
        let expected = b"{\"params\": [\"w\xff\", \"j\", \"cafebabe01020304\", \"0\", \"0\"], \"id\": 9, \"method\": \"mining.submit\"}\r\n";
        assert_eq!(mining().for_pool(line).unwrap(), expected);
    }

    #[test]
    fn a_new_link_sends_the_job_again_once_without_cleaning() {
        let mut reservation = mining();
        assert_eq!(reservation.renew(PARENT, [1, 2, 3, 4]), None);
        assert_eq!(reservation.renew(BlockId::from_bytes([0; 32]), [5; 4]), None);
        assert_eq!(
            reservation.renew(PARENT, [5; 4]),
            Some(to_line(&notify("b0000001", "05050505bb", false)))
        );
        assert_eq!(reservation.renew(PARENT, [5; 4]), None);
    }

    #[test]
    fn no_job_is_sent_again_while_a_new_difficulty_or_extranonce_waits() {
        for (method, params) in
            [("mining.set_difficulty", json!([2])), ("mining.set_extranonce", json!(["cd", 8]))]
        {
            let mut reservation = mining();
            pass(&mut reservation, &json!({ "method": method, "params": params }));
            assert_eq!(reservation.renew(PARENT, [5; 4]), None);
        }
    }

    #[test]
    fn an_extranonce_of_the_wrong_length_is_mended_before_the_tag() {
        let submit = |id: &str, second: &str| {
            to_line(&json!({ "method": "mining.submit", "params": ["w", id, second, "0", "0"] }))
        };
        for (sent, restored) in [("cafe", "cafe000001020304"), ("cafebabe00", "cafebabe01020304")] {
            assert_eq!(mining().for_pool(&submit("b0000000", sent)), Some(submit("j", restored)));
        }
    }

    #[test]
    fn an_answer_that_echoes_a_miners_id_is_no_job() {
        assert_eq!(pass(&mut mining(), &json!({ "id": "mining.notify", "result": true })), None);
    }

    #[test]
    fn too_little_room_passes_through() {
        let mut reservation = Reservation::default();
        assert_eq!(pass(&mut reservation, &json!({ "id": 1, "result": [[], "ab", 7] })), None);
        assert_eq!(pass(&mut reservation, &notify("j", "bb", true)), None);
        assert!(reservation.is_without_room());
    }

    #[test]
    fn when_the_room_shrinks_old_jobs_are_still_restored_and_new_ones_left_alone() {
        let mut reservation = mining();
        assert_eq!(
            pass(
                &mut reservation,
                &json!({ "method": "mining.set_extranonce", "params": ["cd", 4] })
            ),
            None
        );
        assert_eq!(pass(&mut reservation, &notify("deadbeef", "bb", false)), None);
        let submit = |id| {
            to_line(&json!({ "method": "mining.submit", "params": ["w", id, "00", "0", "0"] }))
        };
        assert!(reservation.for_pool(&submit("b0000000")).is_some());
        assert_eq!(reservation.for_pool(&submit("deadbeef")), None);
    }

    #[test]
    fn a_job_that_cannot_be_rewritten_is_never_passed_on() {
        for line in [
            &b"{\"method\":\"mining.notify\",\"params\":[1]}\n"[..],
            b"[{\"method\":\"mining.notify\"}]\n",
        ] {
            assert_eq!(mining().for_miner(line, |_| [0; 4]), Err(UnreadableJob));
        }
    }
}
