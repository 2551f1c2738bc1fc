//! Committed mode without the pool's help: keep the last 4 bytes of extranonce2 for the commitment.
//!
//! The miner is given a shorter extranonce2, and the 4 bytes at the front of the coinbase's
//! second half. They are also added to the job's id, so a share can be restored from its own
//! text however old its job is. This module does no I/O.

use std::collections::VecDeque;

use hashbeat_verifier::BlockId;
use serde_json::Value;

use super::message;

const RESERVED: usize = 4;
/// What the miner must keep. Fast machines run out of less.
const MIN_LEFT: u64 = 4;
const TAGS_KEPT: usize = 64;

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

#[derive(Debug, Default)]
pub(crate) struct Reservation {
    mode: Mode,
    /// The pool's latest job as it came, while it may be sent again.
    job: Option<(BlockId, Box<[u8]>)>,
    /// The tags given out, newest first. The first `job_tags` of them went with `job`.
    tags: VecDeque<Tag>,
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
                (self.job, self.job_tags) = (Some((parent, line.into())), 0);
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
        if self.job_tags >= TAGS_KEPT
            || self.tags.iter().take(self.job_tags).any(|used| *used == tag)
        {
            return None;
        }
        let mut message: Value = serde_json::from_slice(line).ok()?;
        // Shares of the earlier jobs are still good, so the miner must not drop them.
        *message.pointer_mut("/params/8")? = false.into();
        self.issue(message, tag)
    }

    fn issue(&mut self, mut notify: Value, tag: Tag) -> Option<Vec<u8>> {
        let digits = hex::encode(tag);
        text_at(&mut notify, "/params/0")?.push_str(&digits);
        text_at(&mut notify, "/params/3")?.insert_str(0, &digits);
        self.tags.push_front(tag);
        self.tags.truncate(TAGS_KEPT);
        self.job_tags += 1;
        Some(to_line(&notify))
    }

    /// Returns what the pool should get in place of a line from the miner, if anything.
    ///
    /// Only the two fields are spliced, so that the id and the worker's name keep their bytes.
    pub(crate) fn for_pool(&self, line: &[u8]) -> Option<Vec<u8>> {
        if self.tags.is_empty() {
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
        let closing_quote = |index: usize| {
            let text = parsed.params.get(index)?.get();
            let start = text.as_ptr().addr() - ascii.as_ptr().addr();
            (parsed.method == "mining.submit" && text.starts_with('"'))
                .then(|| start + text.len() - 1)
        };
        let (id_end, extranonce_end) = (closing_quote(1)?, closing_quote(2)?);
        let tag_start = id_end.checked_sub(2 * RESERVED)?;
        let digits = &line[tag_start..id_end];
        let tag: Tag = hex::FromHex::from_hex(digits).ok()?;
        let parts =
            [&line[..tag_start], &line[id_end..extranonce_end], digits, &line[extranonce_end..]];
        (self.is_reserving() || self.tags.contains(&tag)).then(|| parts.concat())
    }
}

fn text_at<'a>(message: &'a mut Value, pointer: &str) -> Option<&'a mut String> {
    match message.pointer_mut(pointer)? {
        Value::String(text) => Some(text),
        _ => None,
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
            Some(notify("j01020304", "01020304bb", true))
        );
        reservation
    }

    #[test]
    fn a_share_reaches_the_pool_with_its_job_id_and_whole_extranonce() {
        let line = b"{\"params\": [\"w\xff\", \"j01020304\", \"cafebabe\", \"0\", \"0\"], \"id\": 9, \"method\": \"mining.submit\"}\r\n";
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
            Some(to_line(&notify("j05050505", "05050505bb", false)))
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
        assert!(reservation.for_pool(&submit("j01020304")).is_some());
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
