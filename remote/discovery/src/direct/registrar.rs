//! Keeps a target registered with one central controller.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use uuid::Uuid;
use vhost_nvme_spec::discovery::Task as Action;
use vhost_nvme_sys::sync::lock;
use vhost_nvme_transport::Error;
use vhost_nvme_transport::tcp::host::kickstart;
use vhost_nvme_transport::tcp::kickstart::Reason;

use super::Shared;
use crate::client::{Client, ClientConfig};
use crate::entry::{Entry, FALCON};
use crate::registry::Key;
use crate::task::{Task, TaskContext};

/// How long a central controller has to start pulling before it is asked again, at first and at most.
const FIRST_WAIT: Duration = Duration::from_secs(2);
const LONGEST_WAIT: Duration = Duration::from_secs(60);
const POLL_INTERVAL: Duration = Duration::from_millis(500);

#[derive(Clone)]
pub(super) struct Registrar {
    pub client_config: ClientConfig,
    pub shared: Arc<Shared>,
    /// The target's, by which its entries are marked.
    pub namespace: Uuid,
    /// Where the target's own log can be read, if that is how it registers.
    pub pull_from: Option<Vec<SocketAddr>>,
}

impl Registrar {
    pub fn start(&self, central: String) -> io::Result<Task> {
        let this = self.clone();
        Task::spawn(format!("discovery controller {central}"), move |mut context| {
            context.retry(|context| match &this.pull_from {
                Some(listeners) => this.request_pulls(&central, listeners, context),
                None => this.push(&central, context),
            });
        })
    }

    /// Registers, and stays connected so that the entries count as reachable.
    fn push(&self, central: &str, context: &mut TaskContext) -> Result<(), Error> {
        let mut client = Client::connect(central, &self.client_config)?;
        if !client.is_central() {
            let why =
                "it is not a central one; give --register the address of `vhost-nvme discovery`";
            return Err(Error::Unsuitable(why.into()));
        }
        self.shared.pushing.fetch_add(1, Ordering::SeqCst);
        let result = self.stay_registered(&mut client, context);
        self.shared.pushing.fetch_sub(1, Ordering::SeqCst);
        result
    }

    /// Keeps the controller's entries the same as the target's, until those are withdrawn.
    fn stay_registered(&self, client: &mut Client, context: &mut TaskContext) -> Result<(), Error> {
        // What an earlier run registered is known only to the controller.
        let options = client.options(0)?;
        let mut registered = client.read(options)?;
        registered.retain(|entry| entry.namespace() == Some(self.namespace));
        while context.is_wanted() {
            let listing = self.shared.listing();
            let entries = listing.entries_for_central(client.local_ip());
            reconcile(client, &registered, &entries)?;
            if listing.is_withdrawn() {
                break;
            }
            context.log_recovery();
            registered = entries;
            while context.is_wanted() && !self.shared.has_changed_from(&listing) {
                client.idle()?;
            }
        }
        Ok(())
    }

    /// Asks for a pull, and again whenever the controller is not connected to hear of changes.
    fn request_pulls(
        &self,
        central: &str,
        listeners: &[SocketAddr],
        context: &mut TaskContext,
    ) -> Result<(), Error> {
        let mut wait = FIRST_WAIT;
        loop {
            let listing = self.shared.listing();
            if listing.is_withdrawn() {
                return Ok(());
            }
            let entries = listing.entries(None).len() as u16;
            let response = kickstart(
                central,
                listeners,
                entries,
                self.client_config.host,
                &self.client_config.options,
            )?;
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
                if !context.sleep(POLL_INTERVAL) {
                    return Ok(());
                } else if lock(&self.shared.pulling).contains(&response.nqn) {
                    context.log_recovery();
                    (due, wait) = (Instant::now(), FIRST_WAIT);
                } else if Instant::now() >= due || self.shared.has_changed_from(&listing) {
                    break;
                }
            }
            if wait > 4 * FIRST_WAIT {
                context.log_failure(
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
    deregister(client, stale)
}

/// Each transport's entries go in one step. Otherwise a host would see the last of them alone, and
/// remember only that address.
fn deregister(client: &mut Client, entries: Vec<&Entry>) -> Result<(), Error> {
    let (falcon, tcp): (Vec<_>, Vec<_>) = entries.into_iter().partition(|it| it.trtype == FALCON);
    if !tcp.is_empty() {
        client.manage(Action::DEREGISTER, &tcp)?;
    }
    if falcon.is_empty() {
        return Ok(());
    }
    match client.manage(Action::DEREGISTER, &falcon) {
        // Another maker's controller never took them.
        Err(Error::Refused { .. }) => Ok(()),
        other => other,
    }
}
