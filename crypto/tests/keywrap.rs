//! Key wrapping against other software, and its refusal of anything but the right key.

use vhost_nvme_crypto::keywrap::{WrappingKey, WrongKey};
use vhost_nvme_crypto::xts::XtsKey;

const SECRET: &[u8] = b"a passphrase";
const SALT: &[u8; 16] = b"sixteen byte sal";

/// The key 00 01 .. 3f, wrapped by `Argon2id` and `aes_key_wrap` of Python's cryptography 48.
const WRAPPED: &str = "497b1f4c712e227c56fece29691fc29de1d3d49b00dd58589270de4dd68c021ee2824db2\
                       50465bede99ac9ef09b2fd339744e01dc945fc44f1c62e50abd340787215574f96c460c4";

#[test]
fn the_stored_form_matches_other_software() {
    let wrapping = WrappingKey::derive(SECRET, SALT).unwrap();
    let wrapped = wrapping.wrap(&XtsKey::from_bytes(std::array::from_fn(|index| index as u8)));
    assert_eq!(hex::encode(wrapped), WRAPPED);
    assert_eq!(wrapping.wrap(&wrapping.unwrap(&wrapped).unwrap()), wrapped);
}

#[test]
fn another_secret_or_salt_is_a_wrong_key() {
    let wrapped = hex::decode(WRAPPED).unwrap();
    for (secret, salt) in [(&b"a passphrasf"[..], SALT), (SECRET, &[0; 16])] {
        let wrapping = WrappingKey::derive(secret, salt).unwrap();
        assert_eq!(wrapping.unwrap(&wrapped).unwrap_err(), WrongKey);
    }
}

#[test]
fn every_flipped_bit_and_wrong_length_is_refused() {
    let wrapping = WrappingKey::derive(SECRET, SALT).unwrap();
    let wrapped = hex::decode(WRAPPED).unwrap();
    for bit in 0..wrapped.len() * 8 {
        let mut damaged = wrapped.clone();
        damaged[bit / 8] ^= 1 << (bit % 8);
        assert!(wrapping.unwrap(&damaged).is_err(), "bit {bit}");
    }
    for length in (0..100).filter(|length| *length != wrapped.len()) {
        let mut resized = wrapped.clone();
        resized.resize(length, 0);
        assert!(wrapping.unwrap(&resized).is_err(), "length {length}");
    }
}
