//! Follows one miner's messages, so that the header of each of its shares can be rebuilt.

use std::sync::Arc;

use hashbeat_verifier::{Target, Work};

use super::event::Event;
use super::job::{Extranonce, Jobs, Settings};
use super::json::Value;
use super::message::{self, MAX_EXTRANONCE, Message, Method};
use super::rebuild::{LineError, Unhashed};
use super::submit::Submit;

/// What the pool told a miner and will not tell it again. It names nobody.
#[derive(Debug, Clone, PartialEq, Eq, bincode::Encode, bincode::Decode)]
pub struct Saved {
    /// Which miner of a ckpool passthrough it is.
    pub client: Option<u64>,
    /// The pool's part of the extranonce.
    pub extranonce1: Vec<u8>,
    /// The length of the miner's part.
    pub extranonce2_size: u8,
    /// The version bits that the miner may roll.
    pub version_mask: Option<u32>,
    /// The share target, most significant byte first.
    pub target: [u8; 32],
}

/// The state of one miner.
#[derive(Debug)]
pub(super) struct Session {
    settings: Arc<Settings>,
    jobs: Jobs,
    /// Answers are known by their shape, and that of a subscription is believed only then.
    is_subscribing: bool,
    /// Whether the target is the pool's, and not just Stratum's default.
    has_difficulty: bool,
}

impl Default for Session {
    fn default() -> Self {
        let target = Target::from_share_difficulty(1.0).expect("1 is a valid difficulty");
        let settings =
            Settings { extranonce: None, target, old_target: target, version_mask: None };
        let (settings, jobs) = (Arc::new(settings), Jobs::default());
        Self { settings, jobs, is_subscribing: true, has_difficulty: false }
    }
}

impl Session {
    /// Gives `None` if a known message has the wrong shape.
    pub(super) fn pool_message(&mut self, message: &Message<'_>) -> Option<Option<Event>> {
        let [first, second, ..] = message.params;
        match message.method {
            Method::Notify => {
                let previous = self.jobs.latest().map(|job| job.parent);
                let parent = self.jobs.add(&message.params, &self.settings)?;
                return Some(Some(Event::Job { parent, previous, target: self.settings.target }));
            }
            Method::Reconnect => return Some(Some(Event::Reconnect)),
            Method::SetDifficulty => {
                let target = Target::from_share_difficulty(first.number()?)?;
                let settings = Arc::make_mut(&mut self.settings);
                settings.old_target = std::mem::replace(&mut settings.target, target);
                self.has_difficulty = true;
            }
            Method::SetExtranonce => self.set_extranonce([first, second])?,
            Method::SetVersionMask => self.set_version_mask(first)?,
            Method::Answer => {
                if let Some(extranonce) = message.subscription().filter(|_| self.is_subscribing) {
                    self.set_extranonce(extranonce)?;
                    self.is_subscribing = false;
                } else if let Some(mask) = message.result.field("version-rolling.mask")
                    && mask.is_string()
                {
                    self.set_version_mask(mask)?;
                } else {
                    return Some(None);
                }
            }
            _ => return Some(None),
        }
        Some(Some(Event::Settings))
    }

    fn set_extranonce(&mut self, [first, size]: [Value<'_>; 2]) -> Option<()> {
        let first = message::hex_bytes(first).filter(|first| first.len() <= MAX_EXTRANONCE)?;
        let extranonce =
            Extranonce { first: first.into(), second_size: message::extranonce_size(size)? };
        Arc::make_mut(&mut self.settings).extranonce = Some(extranonce);
        Some(())
    }

    fn set_version_mask(&mut self, mask: Value<'_>) -> Option<()> {
        Arc::make_mut(&mut self.settings).version_mask = Some(message::hex_word(mask)?);
        Some(())
    }

    pub(super) fn miner_message(
        &mut self,
        message: &Message<'_>,
    ) -> Result<Option<Unhashed>, LineError> {
        self.is_subscribing |= message.method == Method::Subscribe;
        let is_share = message.method == Method::Submit;
        is_share.then(|| self.share(Submit::from_params(&message.params))).transpose()
    }

    pub(super) fn share(&self, submit: Option<Submit>) -> Result<Unhashed, LineError> {
        Unhashed::new(submit.ok_or(LineError::Unparsed)?, &self.jobs, &self.settings)
    }

    /// Returns the work of one share, if the pool was seen to set a difficulty.
    pub(super) fn share_work(&self) -> Option<Work> {
        self.has_difficulty.then(|| self.settings.target.work())
    }

    /// Tells whether the pool has stopped sending it jobs.
    pub(super) fn has_ended(&self) -> bool {
        self.jobs.have_ended()
    }

    pub(super) fn save(&self, client: Option<u64>) -> Option<Saved> {
        let extranonce = self.settings.extranonce.as_ref()?;
        Some(Saved {
            client,
            extranonce1: extranonce.first.to_vec(),
            extranonce2_size: extranonce.second_size,
            version_mask: self.settings.version_mask,
            target: *self.settings.target.as_bytes(),
        })
    }

    /// Gives `None` if `saved` is nothing that [`Session::save`] could have made.
    pub(super) fn restore(saved: Saved) -> Option<Self> {
        let Saved { extranonce1: first, extranonce2_size: second_size, version_mask, .. } = saved;
        let fits = first.len().max(second_size.into()) <= MAX_EXTRANONCE;
        let extranonce = Some(Extranonce { first: first.into(), second_size });
        let target = Target::from_bytes(saved.target);
        let settings = Arc::new(Settings { extranonce, target, old_target: target, version_mask });
        let jobs = Jobs::default();
        fits.then_some(Self { settings, jobs, is_subscribing: true, has_difficulty: true })
    }
}
