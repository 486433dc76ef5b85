//! The host's side of a transaction.

use super::group::{self, Share};
use super::message::{self, LIST, Reader};
use super::{Concatenation, Failure, Parties, Prover, Session, same, sequence_number};
use crate::hash::{Hash, random};
use crate::psk::TlsPsk;

/// Carries messages to a controller and back.
pub trait Exchange {
    /// The error of a failed exchange or transaction.
    type Error;

    /// Sends a message in an Authentication Send command.
    fn send(&mut self, message: &[u8]) -> Result<(), Self::Error>;

    /// Fetches a message with an Authentication Receive command.
    fn receive(&mut self) -> Result<Vec<u8>, Self::Error>;

    /// Makes the error for a failed transaction. `by_controller` says whether the controller
    /// reported the failure, or the host found it.
    fn failed(&self, failure: Failure, by_controller: bool) -> Self::Error;
}

/// Runs one transaction, and returns the TLS key if `concatenation` asks for one.
pub fn authenticate<X: Exchange>(
    exchange: &mut X,
    parties: Parties<'_>,
    concatenation: Concatenation,
) -> Result<Option<TlsPsk>, X::Error> {
    let transaction = sequence_number().map_err(|failure| exchange.failed(failure, false))? as u16;
    exchange.send(&negotiate(transaction, concatenation, parties.tls_hashes))?;
    let (reply, expected) = step(exchange, transaction, message::CHALLENGE, |challenge| {
        answer(challenge, parties, concatenation)
    })?;
    exchange.send(&reply)?;
    step(exchange, transaction, message::SUCCESS1, |mut success| {
        let [length, _, valid, ..] = success.array::<10>()?;
        let Some(response) = &expected.response else { return Ok(()) };
        let proven = valid & 1 != 0 && same(success.bytes(length.into())?, response);
        proven.then_some(()).ok_or(Failure::Failed)
    })?;
    if expected.response.is_some() {
        exchange.send(&message::build(message::SUCCESS2, transaction, &[&[0; 10]]))?;
    }
    Ok(expected.psk)
}

/// Receives the message that is due and gives it to `take`. If that fails, it tells the controller.
fn step<X: Exchange, T>(
    exchange: &mut X,
    transaction: u16,
    kind: [u8; 2],
    take: impl FnOnce(Reader<'_>) -> Result<T, Failure>,
) -> Result<T, X::Error> {
    let received = exchange.receive()?;
    let taken = match Reader::new(&received) {
        Ok(mut reader) if reader.kind == message::FAILURE1 => {
            return Err(exchange.failed(reader.explanation(), true));
        }
        reader => {
            reader.and_then(|reader| reader.expect(kind, transaction).and_then(|()| take(reader)))
        }
    };
    taken.map_err(|failure| {
        // The transaction has failed whether or not this arrives.
        let _ = exchange.send(&message::failure(message::FAILURE2, transaction, failure));
        exchange.failed(failure, false)
    })
}

fn negotiate(transaction: u16, concatenation: Concatenation, tls_hashes: &[Hash]) -> Vec<u8> {
    let tls_hashes: Vec<u8> = tls_hashes.iter().take(LIST).map(|&hash| hash as u8).collect();
    // Making a TLS key needs a group other than the null one, and a hash that has a cipher suite.
    let (hashes, groups): (&[u8], &[u8]) = match concatenation {
        Concatenation::None => (&[1, 2, 3], &[group::NULL, 1, 2, 3, 4, 5]),
        _ => (&tls_hashes, &[1, 2, 3, 4, 5]),
    };
    let list = |ids: &[u8]| [ids, &[0; LIST][ids.len()..]].concat();
    let start =
        [concatenation as u8, 1, message::PROTOCOL, 0, hashes.len() as u8, groups.len() as u8];
    message::build(message::NEGOTIATE, transaction, &[&start, &list(hashes), &list(groups)])
}

/// What the host expects of the rest of the transaction, and the outcome if that arrives.
struct Expected {
    response: Option<crate::hash::Secret>,
    psk: Option<TlsPsk>,
}

fn answer(
    mut challenge: Reader<'_>,
    Parties { names, host_key, controller_key, tls_hashes }: Parties<'_>,
    concatenation: Concatenation,
) -> Result<(Vec<u8>, Expected), Failure> {
    let [length, _, hash, group] = challenge.array()?;
    let public_length = u16::from_le_bytes(challenge.array()?);
    let their_sequence = u32::from_le_bytes(challenge.array()?);
    let hash = Hash::from_id(hash).filter(|hash| hash.length() == length.into());
    let hash =
        hash.filter(|hash| concatenation == Concatenation::None || tls_hashes.contains(hash));
    let hash = hash.ok_or(Failure::HashUnusable)?;
    let theirs = challenge.bytes(hash.length())?;
    let share = Share::new(group)?;
    let key = share.agree(challenge.bytes(public_length.into())?, hash)?;
    let session = Session { hash, transaction: challenge.transaction, concatenation, key };

    // A challenge with sequence number 0 only goes into the TLS key.
    let challenges = controller_key.is_some() || concatenation != Concatenation::None;
    let ours = if challenges { random(hash.length())? } else { vec![0; hash.length()].into() };
    let sequence = if controller_key.is_some() { sequence_number()? } else { 0 };
    let reply = message::build(
        message::REPLY,
        session.transaction,
        &[
            &[length, 0, challenges.into(), 0],
            &public_length.to_le_bytes(),
            &sequence.to_le_bytes(),
            &session.response(Prover::Host, host_key, names, (theirs, their_sequence)),
            &ours,
            &share.public()?,
        ],
    );
    let response = controller_key
        .map(|key| session.response(Prover::Controller, key, names, (&ours, sequence)));
    Ok((reply, Expected { response, psk: session.psk([theirs, &ours], names)? }))
}
