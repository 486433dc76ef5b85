//! TLS keys against values that other software derived.

use vhost_nvme_crypto::hash::Hash;
use vhost_nvme_crypto::interchange::{BadKey, Key, Purpose};
use vhost_nvme_crypto::psk::{Derivation, Names, TlsPsk, retain};

/// The example in NVMe/TCP 1.2 section 3.6.1.5.
const EXAMPLE: &str = "NVMeTLSkey-1:01:VRLbtnN9AQb2WXW3c9+wEf/DRLz0QuLdbYvEhwtdWwNf9LrZ:";

#[test]
fn both_of_nvme_clis_derivations_give_the_vectors() {
    let vectors: serde_json::Value = serde_json::from_str(include_str!("tls-psk.json")).unwrap();
    let cases = vectors["cases"].as_array().unwrap();
    assert_eq!(cases.len(), 4);
    for case in cases {
        let text = |name: &str| case[name].as_str().unwrap();
        let key = Key::parse(text("configured"), Purpose::Tls).unwrap();
        assert_eq!(*key.to_text(Purpose::Tls), text("configured"));
        let derivation =
            if case["legacy"] == true { Derivation::Legacy } else { Derivation::Standard };
        let names = Names { host: text("host"), subsystem: text("subsystem") };
        assert_eq!(hex::encode(retain(&key, derivation, names.host).unwrap()), text("retained"));
        let psk = TlsPsk::configured(&key, derivation, key.natural_hash(), names).unwrap();
        assert_eq!(
            (&*psk.identity, &*hex::encode(&psk.bytes)),
            (text("identity"), text("tls_psk"))
        );
        assert_eq!(TlsPsk::offered(&key, text("identity")), Some(psk));
        assert_eq!(TlsPsk::offered(&Key::generate(Hash::Sha256).unwrap(), text("identity")), None);
    }
}

/// The expected key is OpenSSL's `kdf TLS13-KDF`, with the identity as the context.
#[test]
fn version_0_has_no_digest_and_derives_from_the_whole_identity() {
    let key = Key::parse(EXAMPLE, Purpose::Tls).unwrap();
    let psk = TlsPsk::offered(&key, "NVMe0R01 nqn.host nqn.subsystem").unwrap();
    assert_eq!(
        hex::encode(&psk.bytes),
        "59d41f5535b40c83f0bc8577119bca6e0ef8508aa600610b1e5f2af1957bce4c"
    );
    let long = "n".repeat(200);
    let names = Names { host: &long, subsystem: &long };
    assert_eq!(TlsPsk::configured(&key, Derivation::Version0, Hash::Sha256, names), None);
}

#[test]
fn a_key_without_a_hash_is_retained_as_it_is() {
    let key = Key::parse(&EXAMPLE.replace(":01:", ":00:"), Purpose::Tls).unwrap();
    let retained = hex::encode(retain(&key, Derivation::Standard, "nqn.host").unwrap());
    assert_eq!(retained, "5512dbb6737d0106f65975b773dfb011ffc344bcf442e2dd6d8bc4870b5d5b03");
}

#[test]
fn a_damaged_key_is_refused_with_its_fault() {
    let form = BadKey::Form("NVMeTLSkey-1");
    for (from, to, fault) in [
        ("VRL", "VRM", BadKey::Checksum),
        ("LrZ", "", BadKey::Checksum),
        (":01:", ":02:", BadKey::Length),
        (":01:", ":03:", BadKey::Hash),
        (":01:", ":1:", form),
        ("LrZ:", "LrZ", form),
        ("NVMeTLSkey", "DHHC", form),
    ] {
        assert_eq!(Key::parse(&EXAMPLE.replace(from, to), Purpose::Tls), Err(fault), "{to}");
    }
}
