//! The Falcon host. `association` speaks to the connection manager, and `connection` joins the
//! initiator's engine to its sockets.

mod association;
mod connection;

pub use association::{Association, FalconAccess};
