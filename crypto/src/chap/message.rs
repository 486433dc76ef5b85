//! The layouts of the messages. Each starts with its type, its identifier, two reserved bytes and
//! the transaction's number.

use super::Failure;

pub(super) const NEGOTIATE: [u8; 2] = [0, 0x00];
pub(super) const CHALLENGE: [u8; 2] = [1, 0x01];
pub(super) const REPLY: [u8; 2] = [1, 0x02];
pub(super) const SUCCESS1: [u8; 2] = [1, 0x03];
pub(super) const SUCCESS2: [u8; 2] = [1, 0x04];
/// The type and identifier of a Failure message from the host.
pub(super) const FAILURE2: [u8; 2] = [0, 0xf0];
/// The type and identifier of a Failure message from the controller.
pub(super) const FAILURE1: [u8; 2] = [0, 0xf1];

/// In a protocol descriptor: DH-HMAC-CHAP.
pub(super) const PROTOCOL: u8 = 1;
/// A protocol descriptor has four bytes, and then this many each for hashes and groups.
pub(super) const LIST: usize = 30;

pub(super) fn build(kind: [u8; 2], transaction: u16, rest: &[&[u8]]) -> Vec<u8> {
    [&kind[..], &[0; 2], &transaction.to_le_bytes(), &rest.concat()].concat()
}

pub(super) fn failure(kind: [u8; 2], transaction: u16, failure: Failure) -> Vec<u8> {
    build(kind, transaction, &[&[1, failure as u8]])
}

/// Takes a message's fields in order.
pub(super) struct Reader<'a> {
    pub(super) kind: [u8; 2],
    pub(super) transaction: u16,
    rest: &'a [u8],
}

impl<'a> Reader<'a> {
    pub(super) fn new(message: &'a [u8]) -> Result<Self, Failure> {
        let mut reader = Self { kind: [0; 2], transaction: 0, rest: message };
        let [first, second, _, _, low, high] = reader.array()?;
        Ok(Self { kind: [first, second], transaction: u16::from_le_bytes([low, high]), ..reader })
    }

    /// Checks that the message is of this kind, and belongs to this transaction.
    pub(super) fn expect(&self, kind: [u8; 2], transaction: u16) -> Result<(), Failure> {
        match (self.kind == kind, self.transaction == transaction) {
            (false, _) => Err(Failure::IncorrectMessage),
            (_, false) => Err(Failure::IncorrectPayload),
            _ => Ok(()),
        }
    }

    pub(super) fn bytes(&mut self, length: usize) -> Result<&'a [u8], Failure> {
        self.rest.split_off(..length).ok_or(Failure::IncorrectPayload)
    }

    pub(super) fn array<const N: usize>(&mut self) -> Result<[u8; N], Failure> {
        self.bytes(N)?.try_into().map_err(|_| Failure::IncorrectPayload)
    }

    /// The explanation in a Failure message.
    pub(super) fn explanation(&mut self) -> Failure {
        use Failure::*;
        let code = self.array().map_or(0, |[_, code]| code);
        let others = [ProtocolUnusable, ConcatenationMismatch, HashUnusable, GroupUnusable];
        let mut known = others.into_iter().chain([IncorrectPayload, IncorrectMessage]);
        known.find(|&failure| failure as u8 == code).unwrap_or(Failed)
    }
}
