//! Keeps a target registered with one central controller.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use vhost_nvme_spec::discovery::Task as Action;

use super::Shared;
use crate::discovery::client::{Caller, Client};
use crate::discovery::entry::{Entry, FALCON};
use crate::discovery::registry::Key;
use crate::discovery::task::{Duty, Task};
use crate::initiator::Error;
use crate::lock;
use crate::tcp::host::kickstart;
use crate::tcp::kickstart::Reason;

/// How long a central controller has to start pulling before it is asked again, at first and at most.
const FIRST_WAIT: Duration = Duration::from_secs(2);
const LONGEST_WAIT: Duration = Duration::from_secs(60);
const GLANCE: Duration = Duration::from_millis(500);

#[derive(Clone)]
pub(super) struct Registrar {
    pub caller: Caller,
    pub shared: Arc<Shared>,
    /// Where the target's own log can be read, if that is how it registers.
    pub pull_from: Option<Vec<SocketAddr>>,
}

impl Registrar {
    pub fn start(&self, central: String) -> io::Result<Task> {
        let this = self.clone();
        Task::spawn(format!("discovery controller {central}"), move |mut duty| {
            duty.persist(|duty| match &this.pull_from {
                Some(listeners) => this.be_pulled(&central, listeners, duty),
                None => this.push(&central, duty),
            });
        })
    }

    /// Registers, and stays connected so that the entries count as reachable.
    fn push(&self, central: &str, duty: &mut Duty) -> Result<(), Error> {
        let mut client = Client::connect(central, &self.caller)?;
        if !client.is_central() {
            let why =
                "it is not a central one; give --register the address of `vhost-nvme discovery`";
            return Err(Error::Unsuitable(why.into()));
        }
        // What an earlier run registered is known only to the controller.
        let namespace = self.shared.listing().entries(None).first().and_then(Entry::namespace);
        let options = client.options(0)?;
        let mut registered = client.read(options)?;
        registered.retain(|entry| namespace.is_some() && entry.namespace() == namespace);
        while duty.goes_on() {
            let listing = self.shared.listing();
            let entries = listing.entries_for_central(client.local_ip());
            reconcile(&mut client, &registered, &entries)?;
            duty.recover();
            registered = entries;
            while duty.goes_on() && !self.shared.has_changed_from(&listing) {
                client.idle()?;
            }
        }
        Ok(())
    }

    /// Asks for a pull, and again whenever the controller is not connected to hear of changes.
    fn be_pulled(
        &self,
        central: &str,
        listeners: &[SocketAddr],
        duty: &mut Duty,
    ) -> Result<(), Error> {
        let mut wait = FIRST_WAIT;
        loop {
            let listing = self.shared.listing();
            let log = (listeners, listing.entries(None).len() as u16);
            let response = kickstart(central, log, self.caller.host, &self.caller.options)?;
            response.outcome.map_err(|reason| {
                Error::Unsuitable(match reason {
                    Reason::INSUFFICIENT_RESOURCES => {
                        "it has no room; raise its --max-entries".into()
                    }
                    _ => format!(
                        "it refused to pull (reason {reason:?}); see its log, or drop --pull"
                    ),
                })
            })?;
            self.shared.trust(&response.nqn);
            let mut due = Instant::now() + wait;
            wait = (wait * 2).min(LONGEST_WAIT);
            loop {
                if !duty.sleep(GLANCE) {
                    return Ok(());
                } else if lock(&self.shared.pulling).contains(&response.nqn) {
                    duty.recover();
                    (due, wait) = (Instant::now(), FIRST_WAIT);
                } else if Instant::now() >= due || self.shared.has_changed_from(&listing) {
                    break;
                }
            }
            if wait > 4 * FIRST_WAIT {
                duty.complain(
                    "it agreed to pull, but is not connected; see its log, or drop --pull".into(),
                );
            }
        }
    }
}

/// Replaces `old` with `new`. A path that has moved does so in one step.
fn reconcile(client: &mut Client, old: &[Entry], new: &[Entry]) -> Result<(), Error> {
    let lacks =
        |entries: &[Entry], entry: &Entry| entries.iter().all(|it| Key::of(it) != Key::of(entry));
    let mut stale: Vec<_> = old.iter().filter(|entry| lacks(new, entry)).collect();
    // One at a time, since another maker's controller may refuse Falcon's and take the rest.
    for entry in new {
        let before = stale.iter().position(|it| it.trtype == entry.trtype && lacks(old, entry));
        let done = match before.map(|index| stale.remove(index)) {
            Some(before) => client.manage(Action::UPDATE, &[before, entry]),
            None => client.manage(Action::REGISTER, &[entry]),
        };
        match done {
            Err(Error::Refused { status, .. })
                if entry.trtype == FALCON && new[0].trtype != FALCON =>
            {
                tracing::warn!(
                    "a discovery controller refused the Falcon endpoint with {status:?}"
                );
            }
            other => other?,
        }
    }
    stale.into_iter().try_for_each(|entry| client.manage(Action::DEREGISTER, &[entry]))
}
