//! Fabric zoning, which decides which hosts see which subsystems (TP 8010 section 8.NEW.3).
//!
//! A zone is a set of hosts and subsystems that may see each other. Zones are activated in groups,
//! and a group's *originator* is the controller that made it. The operator edits the `database` of
//! groups, and direct controllers change it by the commands in `transfers`. `enforced` is an index
//! of the groups that are active.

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
