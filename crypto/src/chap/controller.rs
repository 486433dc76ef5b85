//! The controller's side of the transactions on one queue.

use super::group::{self, Share};
use super::message::{self, LIST, Reader};
use super::{Concatenation, Failure, Parties, Prover, Session, same, sequence_number};
use crate::hash::{Hash, Secret, random};
use crate::psk::TlsPsk;

/// How a transaction ended: in success, with the TLS key if it made one, or in failure.
pub type Verdict = Result<Option<TlsPsk>, Failure>;

#[derive(Default)]
enum State {
    #[default]
    Idle,
    Challenged {
        session: Session,
        share: Share,
        challenge: (Secret, u32),
    },
    /// The host has proven itself, and has yet to say that it accepts our proof.
    Proving(Option<TlsPsk>),
}

/// The controller's state machine, which answers a host's messages.
#[derive(Default)]
pub struct Responder {
    state: State,
    transaction: u16,
    answer: Option<Vec<u8>>,
}

impl Responder {
    /// Processes the data of an Authentication Send. `allowed` are the kinds of transaction that
    /// this queue may have. Returns the verdict once the transaction has ended.
    pub fn take(
        &mut self,
        sent: &[u8],
        parties: Parties<'_>,
        allowed: &[Concatenation],
    ) -> Option<Verdict> {
        self.answer = None;
        let state = std::mem::take(&mut self.state);
        let outcome = match Reader::new(sent) {
            Ok(mut reader) if reader.kind == message::FAILURE2 => {
                return Some(Err(reader.explanation()));
            }
            reader => reader.and_then(|reader| self.advance(state, reader, parties, allowed)),
        };
        outcome.unwrap_or_else(|failure| {
            self.answer = Some(message::failure(message::FAILURE1, self.transaction, failure));
            Some(Err(failure))
        })
    }

    /// The data of an Authentication Receive, if a message is due.
    pub fn answer(&mut self) -> Option<Vec<u8>> {
        self.answer.take()
    }

    fn advance(
        &mut self,
        state: State,
        reader: Reader<'_>,
        parties: Parties<'_>,
        allowed: &[Concatenation],
    ) -> Result<Option<Verdict>, Failure> {
        match state {
            _ if reader.kind == message::NEGOTIATE => {
                self.transaction = reader.transaction;
                self.challenge(reader, allowed, parties.tls_hashes).map(|()| None)
            }
            State::Idle => Err(Failure::IncorrectMessage),
            State::Challenged { session, share, challenge } => {
                reader.expect(message::REPLY, self.transaction)?;
                self.judge(reader, session, &share, (&challenge.0, challenge.1), parties)
            }
            State::Proving(psk) => {
                reader.expect(message::SUCCESS2, self.transaction).map(|()| Some(Ok(psk)))
            }
        }
    }

    fn challenge(
        &mut self,
        mut negotiate: Reader<'_>,
        allowed: &[Concatenation],
        tls_hashes: &[Hash],
    ) -> Result<(), Failure> {
        let [wanted, protocols] = negotiate.array()?;
        let concatenation = allowed.iter().copied().find(|&kind| kind as u8 == wanted);
        let concatenation = concatenation.ok_or(Failure::ConcatenationMismatch)?;
        let descriptors = negotiate.bytes(usize::from(protocols) * (4 + 2 * LIST))?;
        let offer = descriptors.chunks(4 + 2 * LIST).find(|offer| offer[0] == message::PROTOCOL);
        let offer = offer.ok_or(Failure::ProtocolUnusable)?;
        let list = |start: usize, count: u8| offer[start..start + LIST].get(..count.into());
        let (hashes, groups) =
            list(4, offer[2]).zip(list(4 + LIST, offer[3])).ok_or(Failure::IncorrectPayload)?;

        // Making a TLS key needs a group other than the null one, and a hash that has a cipher
        // suite.
        let plain = concatenation == Concatenation::None;
        let any = [Hash::Sha384, Hash::Sha256, Hash::Sha512];
        let mut known = if plain { &any[..] } else { tls_hashes }.iter().copied();
        let hash =
            known.find(|&hash| hashes.contains(&(hash as u8))).ok_or(Failure::HashUnusable)?;
        let mut known = group::REAL.into_iter().chain(plain.then_some(group::NULL));
        let group = known.find(|group| groups.contains(group)).ok_or(Failure::GroupUnusable)?;

        let (share, challenge) = (Share::new(group)?, (random(hash.length())?, sequence_number()?));
        let public = share.public()?;
        self.answer = Some(message::build(
            message::CHALLENGE,
            self.transaction,
            &[
                &[hash.length() as u8, 0, hash as u8, group],
                &(public.len() as u16).to_le_bytes(),
                &challenge.1.to_le_bytes(),
                &challenge.0,
                &public,
            ],
        ));
        let session = Session { hash, transaction: self.transaction, concatenation, key: None };
        self.state = State::Challenged { session, share, challenge };
        Ok(())
    }

    fn judge(
        &mut self,
        mut reply: Reader<'_>,
        mut session: Session,
        share: &Share,
        ours: (&[u8], u32),
        Parties { names, host_key, controller_key, .. }: Parties<'_>,
    ) -> Result<Option<Verdict>, Failure> {
        let [length, _, challenges, _] = reply.array()?;
        let public_length = u16::from_le_bytes(reply.array()?);
        let (sequence, challenges) = (u32::from_le_bytes(reply.array()?), challenges & 1 != 0);
        let (response, theirs) = (reply.bytes(length.into())?, reply.bytes(length.into())?);
        session.key = share.agree(reply.bytes(public_length.into())?, session.hash)?;
        if !same(response, &session.response(Prover::Host, host_key, names, ours)) {
            return Err(Failure::Failed);
        }
        if theirs == ours.0 || !challenges && session.concatenation != Concatenation::None {
            return Err(Failure::IncorrectPayload);
        }
        let psk = session.psk([ours.0, theirs], names)?;
        let proof = (challenges && sequence != 0)
            .then(|| controller_key.ok_or(Failure::Failed))
            .transpose()?
            .map(|key| session.response(Prover::Controller, key, names, (theirs, sequence)));
        let start = [length, 0, proof.is_some().into(), 0, 0, 0, 0, 0, 0, 0];
        let rest: &[u8] = proof.as_ref().map_or(&[], |proof| proof);
        self.answer = Some(message::build(message::SUCCESS1, self.transaction, &[&start, rest]));
        if proof.is_none() {
            return Ok(Some(Ok(psk)));
        }
        self.state = State::Proving(psk);
        Ok(None)
    }
}
