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

/// How long a central controller has to start pulling before it is asked again. The wait doubles
/// each time, up to `LONGEST_WAIT`.
const FIRST_WAIT: Duration = Duration::from_secs(2);
const LONGEST_WAIT: Duration = Duration::from_secs(60);
/// How often to check whether the central controller is connected and pulling.
const POLL_INTERVAL: Duration = Duration::from_millis(500);

/// What a thread needs to register the target with a central controller.
#[derive(Clone)]
pub(super) struct Registrar {
    pub client_config: ClientConfig,
    pub shared: Arc<Shared>,
    /// The target's namespace. Its entries carry this, which tells them from those of other
    /// targets.
    pub namespace: Uuid,
    /// The addresses of the target's own discovery controller, if it registers by being pulled.
    pub pull_from: Option<Vec<SocketAddr>>,
}

impl Registrar {
    /// Starts a thread that keeps the target registered with the controller at `central`.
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
        // Only the controller knows what an earlier run registered, so start from its log.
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

    /// Sends a kickstart to ask for a pull. It asks again whenever the central controller is not
    /// connected, since that would then miss changes.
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

/// Replaces the registered entries `old` with `new`. A path that has moved is updated in one
/// command.
fn reconcile(client: &mut Client, old: &[Entry], new: &[Entry]) -> Result<(), Error> {
    let lacks =
        |entries: &[Entry], entry: &Entry| entries.iter().all(|it| Key::of(it) != Key::of(entry));
    let mut stale: Vec<_> = old.iter().filter(|entry| lacks(new, entry)).collect();
    // Entries are sent one at a time, since another maker's controller may refuse Falcon's and
    // accept the rest.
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

/// De-registers `entries`, with one command for each transport. If they went one by one, a host
/// would see the last of them alone, and remember only that address.
fn deregister(client: &mut Client, entries: Vec<&Entry>) -> Result<(), Error> {
    let (falcon, tcp): (Vec<_>, Vec<_>) = entries.into_iter().partition(|it| it.trtype == FALCON);
    if !tcp.is_empty() {
        client.manage(Action::DEREGISTER, &tcp)?;
    }
    if falcon.is_empty() {
        return Ok(());
    }
    match client.manage(Action::DEREGISTER, &falcon) {
        // A controller that refuses this is another maker's, which never accepted these entries.
        Err(Error::Refused { .. }) => Ok(()),
        other => other,
    }
}
