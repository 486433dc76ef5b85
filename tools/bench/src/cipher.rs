//! AES-256-XTS in place on one core. Every contestant expands its key once, and gets a new tweak
//! for each data unit.

use std::hint::black_box;
use std::time::{Duration, Instant};

use aes::Aes256;
use aes::cipher::KeyInit;
use openssl::cipher::Cipher;
use openssl::cipher_ctx::{CipherCtx, CipherCtxRef};
use vhost_nvme_crypto::xts::{Kernel, Xts, XtsKey};
use vhost_nvme_tests::{assert_same, pattern};
use xts_mode::{Xts128, get_tweak_default};

use crate::median;

const ROUNDS: usize = 31;
const TURN: Duration = Duration::from_millis(10);
/// Data units in the buffer: enough to overlap like real commands, few enough to stay in cache.
const UNITS: usize = 32;

/// Unit sizes and whether they are encrypted: a block, and a block with its inner PI.
const CASES: [(usize, bool); 5] =
    [(4096, true), (4096, false), (4104, true), (4104, false), (520, true)];

type Transform = Box<dyn FnMut(u128, &mut [u8])>;

fn ours(key: [u8; 64], kernel: Kernel, encrypt: bool) -> Transform {
    let xts = Xts::with_kernel(&XtsKey::from_bytes(key), kernel);
    Box::new(
        move |tweak, unit| {
            if encrypt { xts.encrypt(tweak, unit) } else { xts.decrypt(tweak, unit) }
        },
    )
}

fn openssl(key: [u8; 64], encrypt: bool) -> Transform {
    let init = if encrypt { CipherCtxRef::encrypt_init } else { CipherCtxRef::decrypt_init };
    let mut context = CipherCtx::new().unwrap();
    init(&mut context, Some(Cipher::aes_256_xts()), Some(&key), None).unwrap();
    Box::new(move |tweak, unit| {
        init(&mut context, None, None, Some(&tweak.to_le_bytes())).unwrap();
        context.cipher_update_inplace(unit, unit.len()).unwrap();
    })
}

fn xts_mode(key: [u8; 64], encrypt: bool) -> Transform {
    let half = |half| Aes256::new_from_slice(half).unwrap();
    let xts = Xts128::new(half(&key[..32]), half(&key[32..]));
    let transform = if encrypt { Xts128::encrypt_sector } else { Xts128::decrypt_sector };
    Box::new(move |tweak, unit| transform(&xts, unit, get_tweak_default(tweak)))
}

fn pass(transform: &mut Transform, buffer: &mut [u8]) {
    for (tweak, unit) in (0..).zip(buffer.chunks_mut(buffer.len() / UNITS)) {
        transform(tweak, black_box(unit));
    }
}

fn gigabytes_per_second(transform: &mut Transform, buffer: &mut [u8]) -> f64 {
    let (start, mut bytes) = (Instant::now(), 0);
    while start.elapsed() < TURN {
        pass(transform, buffer);
        bytes += buffer.len();
    }
    bytes as f64 / start.elapsed().as_nanos() as f64
}

pub fn run() {
    let key = pattern(1, 64).try_into().unwrap();
    let kernels = Kernel::available();
    let names: Vec<_> = kernels.iter().map(|kernel| kernel.name()).collect();
    println!("\nAES-256-XTS in GB/s, beside {}\n", openssl::version::version());
    println!(
        "| Data unit | {} | OpenSSL | xts-mode | over OpenSSL | over xts-mode |",
        names.join(" | ")
    );
    println!("|---|{}", "--:|".repeat(names.len() + 4));

    for (size, encrypt) in CASES {
        let mut contestants: Vec<_> =
            kernels.iter().map(|kernel| ours(key, *kernel, encrypt)).collect();
        contestants.extend([openssl(key, encrypt), xts_mode(key, encrypt)]);
        let mut outputs = contestants.iter_mut().map(|transform| {
            let mut buffer = pattern(2, UNITS * size);
            pass(transform, &mut buffer);
            buffer
        });
        let mut buffer = outputs.next().unwrap();
        outputs.for_each(|output| assert_same(&output, &buffer));

        let mut round = |_| -> Vec<f64> {
            contestants
                .iter_mut()
                .map(|transform| gigabytes_per_second(transform, &mut buffer))
                .collect()
        };
        let rounds: Vec<_> = (0..ROUNDS).map(&mut round).collect();
        print!("| {size} B, {} |", if encrypt { "encrypt" } else { "decrypt" });
        for index in 0..kernels.len() + 2 {
            print!(" {:.2} |", median(rounds.iter().map(|round| round[index])));
        }
        for rival in [kernels.len(), kernels.len() + 1] {
            print!(" {:.1}x |", median(rounds.iter().map(|round| round[0] / round[rival])));
        }
        println!();
    }
}
