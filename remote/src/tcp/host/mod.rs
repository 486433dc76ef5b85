//! The NVMe/TCP host. `queue` is the protocol, `stream` joins it to a socket, and `association`
//! sets both up.

mod association;
mod io_queue;
mod queue;
mod stream;
#[cfg(test)]
mod tests;

pub(crate) use association::Association;
