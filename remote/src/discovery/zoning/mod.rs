//! Fabric zoning (TP 8010 section 8.NEW.3).
//!
//! The operator edits the `database`, and direct controllers do so by `transfers`. What is active
//! in it is `enforced`.

mod database;
mod enforced;
#[cfg(any(test, feature = "fuzzing"))]
pub(super) mod fuzz;
mod group;
mod member;
mod transfers;

pub(super) use database::Database;
pub use database::Edit;
pub(super) use enforced::{Enforced, Membership};
pub use member::{Member, Role};
pub(super) use member::{Party, Protocol};
pub(super) use transfers::{Sender, Transfers};
