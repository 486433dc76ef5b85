//! Recognizes a path that drops large packets and says nothing, as a switch without jumbo frames
//! does. TCP then connects and passes small commands, but stalls on the first full packet.

use std::io;
use std::net::TcpStream;
use std::os::fd::{AsFd, AsRawFd};

use crate::Error;

/// How many times in a row one packet must time out for a connection to count as stalled. That
/// takes at least 3 s.
const TIMEOUTS: u8 = 4;

/// What the kernel knows of a TCP connection, or zeros if it will not say.
pub(super) fn tcp_info(socket: impl AsFd) -> libc::tcp_info {
    // SAFETY: `tcp_info` is made of integers, for which zero is a value.
    let mut info: libc::tcp_info = unsafe { std::mem::zeroed() };
    let (fd, mut length) = (socket.as_fd().as_raw_fd(), size_of_val(&info) as libc::socklen_t);
    // SAFETY: the kernel writes at most `length` bytes to `info`. A failure leaves the zeros.
    unsafe {
        libc::getsockopt(fd, libc::IPPROTO_TCP, libc::TCP_INFO, (&raw mut info).cast(), &mut length)
    };
    info
}

fn advice(info: &libc::tcp_info) -> String {
    format!(
        "a link on the way may be dropping large packets. Check that each carries this host's MTU \
         of {}, or lower the MTU at both ends",
        info.tcpi_pmtu
    )
}

/// Returns a warning if what `socket` sends is never acknowledged. Call it only when another
/// connection has just had an answer from the same target, which shows that the target is up.
pub(super) fn stalled_sending(socket: &TcpStream) -> Option<String> {
    let info = tcp_info(socket);
    (info.tcpi_retransmits >= TIMEOUTS)
        .then(|| format!("Keep Alives arrive, but data does not; {}", advice(&info)))
}

/// Adds advice on the MTU to a timeout of a connection's first command that has a large answer.
/// Other errors pass through.
pub(super) fn explain_silence(error: Error, socket: &TcpStream) -> Error {
    let Error::Silent(seconds) = error else { return error };
    let advice = advice(&tcp_info(socket));
    let why = format!("small answers arrive, but a large one did not within {seconds} s; {advice}");
    Error::Io(io::Error::new(io::ErrorKind::TimedOut, why))
}
