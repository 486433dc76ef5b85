//! PSP against the test keys of github.com/google/psp, and the results that its reference code
//! gives for them, as github.com/apoxy-dev/softpsp records them.

use vhost_nvme_crypto::psp::{Forged, HEADER, Header, MasterKey, TAG, Version};

const PLAINTEXT: &str = "4500001c00004000401126cf0a0000010a0000029c40145100080000";

/// The SPI's top bit chooses the master key.
fn master(spi: u32) -> MasterKey {
    let text = [
        "34448a064292601b11a0978f56a2d34cf3fc35ede1a6bc04f8db3e5243a2b0ca",
        "563952565d3a78ae773ec1b779f2f2d99f4a7f53a6fbb9b07d5b71f39364d739",
    ][(spi >> 31) as usize];
    MasterKey::new(&hex::decode(text).unwrap().try_into().unwrap())
}

fn sealed(version: Version) -> (Vec<u8>, Vec<u8>) {
    let spi = 0x1234_5678;
    let header = Header { next_header: 4, crypt_offset: 2, version, cookie: true, spi, iv: 1 };
    let payload = [vec![0; 8], hex::decode(PLAINTEXT).unwrap()].concat();
    let mut packet = [&[0; HEADER][..], &payload, &[0; TAG]].concat();
    master(spi).derive(spi, version).seal(&header, &mut packet);
    (payload, packet)
}

fn open(mut packet: Vec<u8>) -> Result<Vec<u8>, Forged> {
    let header = Header::parse(&packet).ok_or(Forged)?;
    let key = master(header.spi).derive(header.spi, header.version);
    key.open(&header, &mut packet).map(<[u8]>::to_vec)
}

#[test]
fn derived_keys_match_the_vectors() {
    for (spi, code, key) in [
        (0x1234_5678, 0, "96c22dc799198090b74b70ae468e4e30"),
        (0x9a34_5678, 0, "3946da2554eae46ad1ef77a64372edc4"),
        (0x1234_5678, 1, "2b7d72074e42ca334487f2990e3f8c4037e436f38283449b76463e9b7fb2e3de"),
        (0x9a34_5678, 1, "fa00f609df6020289a1c93d6027081a637ad45b24a5576b36e6f49dd43114d80"),
    ] {
        assert_eq!(hex::encode(&*master(spi).derive_bytes(spi, Version::ALL[code])), key);
    }
}

#[test]
fn sealed_packets_match_the_vectors() {
    for (version, header, rest) in [
        (
            Version::Aes128Gcm,
            "040202031234567800000000000000010000000000000000",
            "43f9f045458355d4b8802b76f54d25b529b0e80d63a0b8d1b91c9dd1ad640c36e3d69bda830131e0b567fee5",
        ),
        (
            Version::Aes256Gcm,
            "040202071234567800000000000000010000000000000000",
            "2527442e407e9f62bb11bd223fd721d18d42225f802317d2f74ae7e96735dd7e91c29a367f9bd6c8761c6189",
        ),
    ] {
        assert_eq!(hex::encode(sealed(version).1), [header, rest].concat());
    }
}

#[test]
fn every_version_detects_each_flipped_bit_and_each_cut() {
    for version in Version::ALL {
        let (payload, packet) = sealed(version);
        assert_eq!(hex::encode(&packet).contains(PLAINTEXT), version as u8 >= 2, "{version:?}");
        assert_eq!(open(packet.clone()), Ok(payload));
        for bit in 0..packet.len() * 8 {
            let mut changed = packet.clone();
            changed[bit / 8] ^= 1 << (bit % 8);
            assert_eq!(open(changed), Err(Forged));
            assert_eq!(open(packet[..bit / 8].to_vec()), Err(Forged));
        }
    }
}
