//! Fabric zoning (TP 8010 section 8.NEW.3).
//!
//! The operator edits the `database`, and direct controllers do so by `transfers`. What is active
//! in it is `enforced`.

mod database;
mod enforced;
pub(crate) mod group;
mod member;
mod transfers;

pub(crate) use database::Database;
pub use database::Edit;
pub(crate) use enforced::{Enforced, Membership};
pub use member::{Member, Role};
pub(crate) use member::{Party, Protocol};
pub(crate) use transfers::{Sender, Transfers};
