//! TLS 1.3 with pre-shared keys, by OpenSSL (NVMe/TCP 1.2 section 3.6.1).
//!
//! The `openssl` crate binds only the old PSK callbacks, which fix the hash at SHA-256 and take
//! identities of at most 256 bytes. So TLS 1.3's own are declared here.

use std::ffi::{c_int, c_uint};
use std::ptr;
use std::sync::LazyLock;

use foreign_types::ForeignTypeRef;
use openssl::error::ErrorStack;
use openssl::ex_data::Index;
use openssl::ssl::{
    ClientHelloResponse, Ssl, SslAlert, SslContext, SslContextBuilder, SslMethod, SslMode,
    SslOptions, SslRef, SslSessionCacheMode, SslVerifyMode, SslVersion,
};
use openssl_sys::{EVP_MD, SSL, SSL_CIPHER, SSL_CTX, SSL_SESSION, SSL_SESSION_free};
use vhost_nvme_crypto::psk::TlsPsk;

use super::{Group, Security, Suite};

const PRE_SHARED_KEY_EXTENSION: c_uint = 41;
const UNKNOWN_PSK_IDENTITY: c_int = 115;
/// PDUs have their own lengths, so a connection that is cut off cannot pass for a whole one.
const IGNORE_UNEXPECTED_EOF: SslOptions = SslOptions::from_bits_retain(1 << 7);

type UseSession = unsafe extern "C" fn(
    *mut SSL,
    *const EVP_MD,
    *mut *const u8,
    *mut usize,
    *mut *mut SSL_SESSION,
) -> c_int;
type FindSession = unsafe extern "C" fn(*mut SSL, *const u8, usize, *mut *mut SSL_SESSION) -> c_int;

unsafe extern "C" {
    fn SSL_CTX_set_psk_use_session_callback(context: *mut SSL_CTX, callback: UseSession);
    fn SSL_CTX_set_psk_find_session_callback(context: *mut SSL_CTX, callback: FindSession);
    fn SSL_client_hello_get0_ext(
        ssl: *mut SSL,
        kind: c_uint,
        data: *mut *const u8,
        length: *mut usize,
    ) -> c_int;
    fn SSL_CIPHER_find(ssl: *mut SSL, code: *const u8) -> *const SSL_CIPHER;
    safe fn SSL_SESSION_new() -> *mut SSL_SESSION;
    fn SSL_SESSION_set1_master_key(
        session: *mut SSL_SESSION,
        key: *const u8,
        length: usize,
    ) -> c_int;
    fn SSL_SESSION_set_cipher(session: *mut SSL_SESSION, cipher: *const SSL_CIPHER) -> c_int;
    fn SSL_SESSION_set_protocol_version(session: *mut SSL_SESSION, version: c_int) -> c_int;
}

/// Where a connection keeps its PSK.
static PSK: LazyLock<Index<Ssl, TlsPsk>> =
    LazyLock::new(|| Ssl::new_ex_index().expect("OpenSSL has memory for an index"));

impl Suite {
    fn name_and_code(self) -> (&'static str, [u8; 2]) {
        match self {
            Self::Aes128 => ("TLS_AES_128_GCM_SHA256", [0x13, 0x01]),
            Self::Aes256 => ("TLS_AES_256_GCM_SHA384", [0x13, 0x02]),
        }
    }
}

fn context(security: &Security) -> Result<SslContextBuilder, ErrorStack> {
    let names = security.groups.iter().map(|group| match group {
        Group::X25519 => "X25519",
        Group::Secp256r1 => "P-256",
        Group::Secp384r1 => "P-384",
    });
    let mut context = SslContext::builder(SslMethod::tls())?;
    context.set_min_proto_version(Some(SslVersion::TLS1_3))?;
    context.set_groups_list(&names.collect::<Vec<_>>().join(":"))?;
    // No resumption, and so no early data. OpenSSL never does a PSK without a key exchange.
    context.set_num_tickets(0)?;
    context.set_session_cache_mode(SslSessionCacheMode::OFF);
    context.set_options(IGNORE_UNEXPECTED_EOF);
    context.set_mode(SslMode::ENABLE_PARTIAL_WRITE | SslMode::ACCEPT_MOVING_WRITE_BUFFER);
    Ok(context)
}

/// Gives a connection its key, and the one cipher suite that goes with that.
fn assign(ssl: &mut SslRef, psk: TlsPsk) -> Result<(), ErrorStack> {
    ssl.set_ciphersuites(Suite::of(psk.hash).name_and_code().0)?;
    ssl.set_ex_data(*PSK, psk);
    Ok(())
}

/// The key of a connection, once it has one.
pub(super) fn psk(ssl: &SslRef) -> Option<&TlsPsk> {
    ssl.ex_data(*PSK)
}

/// The host's side of a connection that is to use `psk`.
pub(super) fn client(security: &Security, psk: TlsPsk) -> Result<Ssl, ErrorStack> {
    let mut context = context(security)?;
    // With no roots to trust, a server that answers with a certificate instead is refused.
    context.set_verify(SslVerifyMode::PEER);
    // SAFETY: the context is live, and the callback has the signature that OpenSSL documents.
    unsafe { SSL_CTX_set_psk_use_session_callback(context.as_ptr(), offer) };
    let mut ssl = Ssl::new(&context.build())?;
    assign(&mut ssl, psk)?;
    ssl.set_connect_state();
    Ok(ssl)
}

/// What makes the target's side of connections. `find` gives the key for an identity.
pub(crate) fn server(
    security: &Security,
    find: impl Fn(&str) -> Option<TlsPsk> + Send + Sync + 'static,
) -> Result<SslContext, ErrorStack> {
    let (mut context, suites) = (context(security)?, security.suites.clone());
    // OpenSSL settles the suite before it asks for a key, so the key is chosen here first.
    context.set_client_hello_callback(move |ssl, alert| {
        let usable = |psk: &TlsPsk| suites.contains(&Suite::of(psk.hash));
        let Some(psk) = identities(ssl).filter_map(&find).find(usable) else {
            // SAFETY: `SslAlert` is a struct of one `c_int`, and the crate has no such constant.
            *alert = unsafe { std::mem::transmute::<c_int, SslAlert>(UNKNOWN_PSK_IDENTITY) };
            return Err(ErrorStack::get());
        };
        assign(ssl, psk).map(|()| ClientHelloResponse::SUCCESS)
    });
    // SAFETY: the context is live, and the callback has the signature that OpenSSL documents.
    unsafe { SSL_CTX_set_psk_find_session_callback(context.as_ptr(), recognise) };
    Ok(context.build())
}

/// An identity as text. The specification ends one with a NUL, which no deployed host sends.
fn text(identity: &[u8]) -> Option<&str> {
    str::from_utf8(identity.strip_suffix(&[0]).unwrap_or(identity)).ok()
}

/// The first few identities that a ClientHello offers. Call it only from that callback.
fn identities(ssl: &SslRef) -> impl Iterator<Item = &str> {
    fn counted<'a>(bytes: &mut &'a [u8]) -> Option<&'a [u8]> {
        let length = bytes.split_off(..2)?;
        bytes.split_off(..usize::from(u16::from_be_bytes([length[0], length[1]])))
    }
    let (mut data, mut length) = (ptr::null(), 0);
    // SAFETY: on success OpenSSL points at `length` bytes, which last until the callback returns.
    let mut extension = unsafe {
        let found = SSL_client_hello_get0_ext(
            ssl.as_ptr(),
            PRE_SHARED_KEY_EXTENSION,
            &mut data,
            &mut length,
        );
        if found == 1 && length > 0 { std::slice::from_raw_parts(data, length) } else { &[] }
    };
    let mut list = counted(&mut extension).unwrap_or_default();
    // Four bytes of ticket age follow each.
    std::iter::from_fn(move || counted(&mut list).filter(|_| list.split_off(..4).is_some()))
        .take(8)
        .filter_map(text)
}

/// Makes the session by which OpenSSL takes an external key. It is null if memory runs out.
fn session(ssl: &SslRef, psk: &TlsPsk) -> *mut SSL_SESSION {
    let (session, code) = (SSL_SESSION_new(), Suite::of(psk.hash).name_and_code().1);
    // SAFETY: `ssl` is live, the code has its two bytes, the session is ours and is checked for
    // null before use, and OpenSSL copies the key.
    unsafe {
        let cipher = SSL_CIPHER_find(ssl.as_ptr(), code.as_ptr());
        let made = !session.is_null()
            && !cipher.is_null()
            && SSL_SESSION_set1_master_key(session, psk.bytes.as_ptr(), psk.bytes.len()) == 1
            && SSL_SESSION_set_cipher(session, cipher) == 1
            && SSL_SESSION_set_protocol_version(session, openssl_sys::TLS1_3_VERSION) == 1;
        if made {
            return session;
        }
        SSL_SESSION_free(session);
    }
    ptr::null_mut()
}

unsafe extern "C" fn offer(
    ssl: *mut SSL,
    _: *const EVP_MD,
    identity: *mut *const u8,
    length: *mut usize,
    offered: *mut *mut SSL_SESSION,
) -> c_int {
    // SAFETY: OpenSSL passes a live connection and places for the answers. It takes over the
    // session, and copies the identity, which the connection keeps alive.
    unsafe {
        let ssl = SslRef::from_ptr(ssl);
        let Some(psk) = psk(ssl) else { return 0 };
        (*identity, *length) = (psk.identity.as_ptr(), psk.identity.len());
        *offered = session(ssl, psk);
        c_int::from(!(*offered).is_null())
    }
}

unsafe extern "C" fn recognise(
    ssl: *mut SSL,
    identity: *const u8,
    length: usize,
    found: *mut *mut SSL_SESSION,
) -> c_int {
    // SAFETY: OpenSSL passes a live connection, `length` bytes of identity and a place for the
    // answer. It takes over the session.
    unsafe {
        let ssl = SslRef::from_ptr(ssl);
        let identity =
            (length > 0).then(|| std::slice::from_raw_parts(identity, length)).and_then(text);
        let chosen = psk(ssl).filter(|psk| identity == Some(&psk.identity));
        *found = chosen.map_or(ptr::null_mut(), |psk| session(ssl, psk));
    }
    1
}
