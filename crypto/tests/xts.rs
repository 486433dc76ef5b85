//! Every kernel that this processor can run, against IEEE 1619, `xts-mode` and the portable one.

use aes::Aes256;
use aes::cipher::KeyInit;
use vhost_nvme_crypto::xts::{Kernel, Xts, XtsKey};
use xts_mode::{Xts128, get_tweak_default};

const IEEE_KEY: &str = "2718281828459045235360287471352662497757247093699959574966967627\
                        3141592653589793238462643383279502884197169399375105820974944592";

fn kernels(key: [u8; 64]) -> Vec<Xts> {
    let key = XtsKey::from_bytes(key);
    Kernel::available().into_iter().map(|kernel| Xts::with_kernel(&key, kernel)).collect()
}

#[test]
fn the_ieee_1619_vectors_pass() {
    let kernels = kernels(hex::decode(IEEE_KEY).unwrap().try_into().unwrap());
    let plaintext: Vec<u8> = (0..=255).chain(0..=255).collect();
    let mut numbers = Vec::new();
    for line in include_str!("ieee-1619.txt").lines().filter(|line| !line.starts_with('#')) {
        let fields: Vec<_> = line.split(' ').collect();
        let tweak = u128::from_str_radix(fields[1], 16).unwrap();
        for xts in &kernels {
            let mut unit = plaintext.clone();
            xts.encrypt(tweak, &mut unit);
            assert_eq!(hex::encode(&unit), fields[2], "{xts:?}, vector {}", fields[0]);
            xts.decrypt(tweak, &mut unit);
            assert_eq!(unit, plaintext, "{xts:?}, vector {}", fields[0]);
        }
        numbers.push(fields[0]);
    }
    assert_eq!(numbers, ["10", "11", "12", "13", "14"]);
}

#[test]
fn every_length_matches_xts_mode() {
    let mut rng = fastrand::Rng::with_seed(1619);
    for length in (16..=1100).chain(4080..=4130).chain([65_536, 65_544]) {
        let key: [u8; 64] = std::array::from_fn(|_| rng.u8(..));
        let half = |half| Aes256::new_from_slice(half).unwrap();
        let tweak = rng.u128(..);
        // The unit lies at any alignment, between bytes that must not change.
        let start = rng.usize(..64);
        let unit = start..start + length;
        let mut plain = vec![0; length + 128];
        rng.fill(&mut plain);
        let mut expected = plain.clone();
        Xts128::new(half(&key[..32]), half(&key[32..]))
            .encrypt_sector(&mut expected[unit.clone()], get_tweak_default(tweak));

        for xts in kernels(key) {
            let mut buffer = plain.clone();
            xts.encrypt(tweak, &mut buffer[unit.clone()]);
            assert!(buffer == expected, "{xts:?} encrypts {length} bytes wrongly");
            xts.decrypt(tweak, &mut buffer[unit.clone()]);
            assert!(buffer == plain, "{xts:?} decrypts {length} bytes wrongly");
        }
    }
}

#[test]
fn the_portable_kernel_reads_what_the_others_write() {
    let mut rng = fastrand::Rng::with_seed(2);
    let key = std::array::from_fn(|_| rng.u8(..));
    let portable = Xts::with_kernel(&XtsKey::from_bytes(key), Kernel::PORTABLE);
    for xts in kernels(key) {
        for length in [512, 520, 4096, 4104] {
            for tweak in (0..200).chain([u64::MAX.into(), u128::MAX]) {
                let mut plain = vec![0; length];
                rng.fill(&mut plain);
                let mut unit = plain.clone();
                xts.encrypt(tweak, &mut unit);
                assert!(unit != plain);
                portable.decrypt(tweak, &mut unit);
                assert!(unit == plain, "{xts:?}, {length} bytes, tweak {tweak}");
            }
        }
    }
}

#[test]
#[should_panic(expected = "at least 16 bytes")]
fn a_unit_shorter_than_a_block_is_refused() {
    Xts::new(&XtsKey::from_bytes([1; 64])).encrypt(0, &mut [0; 15]);
}

#[test]
fn generated_keys_differ_and_never_print() {
    let keys = [XtsKey::generate().unwrap(), XtsKey::generate().unwrap()];
    assert_eq!(format!("{:?}", keys[0]), "XtsKey(redacted)");
    let [first, second] = keys.map(|key| {
        let mut unit = [0; 16];
        Xts::new(&key).encrypt(0, &mut unit);
        unit
    });
    assert_ne!(first, second);
}
