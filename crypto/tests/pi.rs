//! The guard CRC against its definition, and the checks on protection information.

use vhost_nvme_crypto::pi::{Expected, Mismatch, Pi, crc16};

#[test]
fn the_crc_has_the_catalogued_check_value() {
    assert_eq!(crc16(b"123456789"), 0xd0db);
}

#[test]
fn the_crc_matches_a_bitwise_one_at_every_length_and_alignment() {
    let mut bytes = vec![0; 4200];
    fastrand::Rng::with_seed(1).fill(&mut bytes);
    for start in 0..64 {
        let mut bitwise = 0u16;
        for end in start..bytes.len() {
            assert_eq!(crc16(&bytes[start..end]), bitwise, "bytes {start}..{end}");
            bitwise ^= u16::from(bytes[end]) << 8;
            for _ in 0..8 {
                bitwise = (bitwise << 1) ^ ((bitwise >> 15) * 0x8bb7);
            }
        }
    }
}

#[test]
fn pi_is_big_endian() {
    let pi = Pi { guard: 0x0102, app_tag: 0x0304, ref_tag: 0x0506_0708 };
    assert_eq!(pi.to_bytes(), [1, 2, 3, 4, 5, 6, 7, 8]);
    assert_eq!(Pi::from_bytes(pi.to_bytes()), pi);
}

#[test]
fn each_field_is_checked_only_on_request() {
    let pi = Pi { guard: crc16(b"block"), app_tag: 0x12f0, ref_tag: 7 };
    let all = Expected { guard: true, app_tag: 0x12f0, app_mask: 0xffff, ref_tag: Some(7) };
    let other_tag = Expected { app_tag: 0x120f, ..all };
    assert_eq!(pi.check(b"block", &all), Ok(()));
    assert_eq!(pi.check(b"clock", &all), Err(Mismatch::Guard));
    assert_eq!(pi.check(b"clock", &Expected { guard: false, ..all }), Ok(()));
    assert_eq!(pi.check(b"block", &other_tag), Err(Mismatch::AppTag));
    assert_eq!(pi.check(b"block", &Expected { app_mask: 0xff00, ..other_tag }), Ok(()));
    assert_eq!(pi.check(b"block", &Expected { ref_tag: Some(8), ..all }), Err(Mismatch::RefTag));
    assert_eq!(pi.check(b"clock", &Expected::default()), Ok(()));
}
