//! Diffie-Hellman in the groups of RFC 7919, by OpenSSL.

use std::ffi::c_int;

use foreign_types::ForeignType;
use openssl::bn::BigNum;
use openssl::dh::Dh;
use openssl::pkey::{Params, Private};
use zeroize::Zeroizing;

use super::Failure;
use crate::hash::{Hash, Secret};

/// The group in which no values are exchanged.
pub(super) const NULL: u8 = 0;
/// The others, ffdhe2048 to ffdhe8192, in the order that a controller prefers them.
pub(super) const REAL: [u8; 5] = [2, 1, 3, 4, 5];

const NID_FFDHE2048: c_int = 1126;

unsafe extern "C" {
    safe fn DH_new_by_nid(nid: c_int) -> *mut openssl_sys::DH;
    fn DH_compute_key_padded(
        secret: *mut u8,
        public: *const openssl_sys::BIGNUM,
        pair: *mut openssl_sys::DH,
    ) -> c_int;
}

/// One side's key pair, for one transaction.
pub(super) struct Share(Option<Dh<Private>>);

impl Share {
    pub(super) fn new(group: u8) -> Result<Self, Failure> {
        if group == NULL {
            return Ok(Self(None));
        }
        let parameters =
            REAL.contains(&group).then(|| DH_new_by_nid(NID_FFDHE2048 + c_int::from(group) - 1));
        let parameters =
            parameters.filter(|pointer| !pointer.is_null()).ok_or(Failure::GroupUnusable)?;
        // SAFETY: OpenSSL has just allocated it, and nothing else refers to it.
        let parameters = unsafe { Dh::<Params>::from_ptr(parameters) };
        parameters.generate_key().map(|pair| Self(Some(pair))).map_err(|_| Failure::Failed)
    }

    fn size(&self) -> usize {
        self.0.as_ref().map_or(0, |pair| pair.prime_p().num_bytes() as usize)
    }

    /// The public value, big-endian and as long as the modulus.
    pub(super) fn public(&self) -> Result<Vec<u8>, Failure> {
        let value = self.0.as_ref().map(|pair| pair.public_key().to_vec_padded(self.size() as i32));
        value.unwrap_or(Ok(Vec::new())).map_err(|_| Failure::Failed)
    }

    /// The session key, given the other side's public value.
    pub(super) fn agree(&self, theirs: &[u8], hash: Hash) -> Result<Option<Secret>, Failure> {
        if theirs.len() != self.size() {
            return Err(Failure::IncorrectPayload);
        }
        let Some(pair) = &self.0 else { return Ok(None) };
        let theirs = BigNum::from_slice(theirs).map_err(|_| Failure::Failed)?;
        let mut largest = pair.prime_p().to_owned().map_err(|_| Failure::Failed)?;
        largest.sub_word(2).map_err(|_| Failure::Failed)?;
        // 0, 1 and p - 1 would fix the secret, whatever our own exponent is.
        if theirs.num_bits() <= 1 || theirs > largest {
            return Err(Failure::IncorrectPayload);
        }
        // The crate's `compute_key` misplaces a secret that starts with a zero byte.
        let mut padded = Zeroizing::new(vec![0; self.size()]);
        // SAFETY: both objects are live, and the buffer has the modulus's size, as is required.
        if unsafe { DH_compute_key_padded(padded.as_mut_ptr(), theirs.as_ptr(), pair.as_ptr()) }
            <= 0
        {
            return Err(Failure::IncorrectPayload);
        }
        Ok(Some(hash.digest(&padded)))
    }
}

#[cfg(test)]
mod tests {
    use openssl::bn::BigNumContext;

    use super::*;

    #[test]
    fn each_group_has_its_size_and_both_sides_agree() {
        for (group, bits) in [(1, 2048), (2, 3072), (3, 4096), (4, 6144), (5, 8192)] {
            let [first, second] = [(); 2].map(|()| Share::new(group).unwrap());
            assert_eq!(first.public().unwrap().len(), bits / 8);
            let key = |own: &Share, other: &Share| {
                own.agree(&other.public().unwrap(), Hash::Sha256).unwrap()
            };
            assert_eq!(key(&first, &second), key(&second, &first));
        }
    }

    #[test]
    fn a_secret_that_starts_with_zero_keeps_it() {
        let share = Share::new(1).unwrap();
        let (pair, mut context) = (share.0.as_ref().unwrap(), BigNumContext::new().unwrap());
        let (theirs, secret) = (2..)
            .map(|value| {
                let (theirs, mut secret) =
                    (BigNum::from_u32(value).unwrap(), BigNum::new().unwrap());
                secret.mod_exp(&theirs, pair.private_key(), pair.prime_p(), &mut context).unwrap();
                (theirs.to_vec_padded(256).unwrap(), secret.to_vec_padded(256).unwrap())
            })
            .find(|(_, secret)| secret[0] == 0)
            .unwrap();
        assert_eq!(share.agree(&theirs, Hash::Sha256), Ok(Some(Hash::Sha256.digest(&secret))));
    }

    #[test]
    fn a_value_that_fixes_the_secret_is_refused() {
        let share = Share::new(1).unwrap();
        let prime = share.0.as_ref().unwrap().prime_p().to_vec();
        let ending = |start: &[u8], last: u8| [&start[..255], &[last]].concat();
        for value in
            [ending(&[0; 256], 0), ending(&[0; 256], 1), ending(&prime, 0xfe), prime, vec![2]]
        {
            assert_eq!(share.agree(&value, Hash::Sha256), Err(Failure::IncorrectPayload));
        }
    }
}
