//! Falcon endpoints with no socket between them.

use crate::falcon::endpoint::{Endpoint, Parameters, Wire};
use crate::falcon::{MAX_PACKET, Psp, Side};

/// The initiator's end and the target's.
pub fn pair(psp: Psp, key_packets: u32) -> [Endpoint; 2] {
    let secret = &[[1; 44], [2; 44]];
    [Side::Initiator, Side::Target]
        .map(|side| Endpoint::new(&Parameters { side, secret, cids: [7, 9], psp, key_packets }, 0))
}

/// Keeps what is sent, with its path.
pub struct Tray {
    scratch: Vec<u8>,
    pub packets: Vec<(u8, Vec<u8>)>,
}

impl Default for Tray {
    fn default() -> Self {
        Self { scratch: vec![0; MAX_PACKET], packets: Vec::new() }
    }
}

impl Wire for Tray {
    fn buffer(&mut self) -> &mut [u8] {
        &mut self.scratch
    }

    fn send(&mut self, length: usize, path: u8) {
        self.packets.push((path, self.scratch[..length].to_vec()));
    }
}
