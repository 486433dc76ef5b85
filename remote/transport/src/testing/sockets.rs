//! Puts real sockets into the states that tests need.

use std::io::{self, ErrorKind, Write};
use std::net::TcpStream;

/// Leaves a socket with no room to send, for as long as its peer does not read.
pub(crate) fn fill(mut socket: &TcpStream) {
    socket.set_nonblocking(true).unwrap();
    for size in [1 << 16, 1] {
        while socket.write(&vec![0; size]).is_ok() {}
    }
    // Acknowledgements that are still to come must not make room.
    rustix::net::sockopt::set_socket_send_buffer_size(socket, 1).unwrap();
}

pub(crate) fn assert_reset(mut socket: TcpStream) {
    let end = io::copy(&mut socket, &mut io::sink());
    assert_eq!(end.map_err(|error| error.kind()), Err(ErrorKind::ConnectionReset));
}
