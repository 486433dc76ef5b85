//! How a host reaches a target, over any of its addresses.

use uuid::Uuid;
use vhost_nvme_discovery::{Paths, only_subsystem};
use vhost_nvme_transport::address::{Destination, Progress, race};
use vhost_nvme_transport::falcon::FalconAccess;
use vhost_nvme_transport::tcp::HostOptions;
use vhost_nvme_transport::{Access, Control, Error, Host, TargetUrl, falcon, tcp};

/// A target, and who is to connect to it.
#[derive(Clone, Debug)]
pub struct Route {
    /// Where the target is.
    pub url: TargetUrl,
    /// Who is asking.
    pub host: Host,
    /// The namespace that the target must hold, or nil if that is not yet known.
    pub namespace: Uuid,
    /// Needed if the URL is Falcon's.
    pub falcon: Option<FalconAccess>,
    /// Used if it is NVMe/TCP's.
    pub tcp: HostOptions,
    /// Where discovery says that the target is, if it is used.
    pub discovered: Option<Paths>,
}

/// An association on one of a route's addresses.
pub(crate) struct Path {
    pub(crate) address: String,
    pub(crate) access: Access,
    pub(crate) control: Box<dyn Control>,
}

impl Route {
    /// Begins an association on the best path that works.
    pub fn connect(&self) -> Result<Box<dyn Control>, Error> {
        self.best_path(self.addresses(None)).map(|path| path.control)
    }

    /// Races `candidates`, and returns the earliest that is optimized or else the first that works.
    pub(crate) fn best_path(&self, candidates: Vec<String>) -> Result<Path, Error> {
        let route = self.clone();
        let attempt = move |address: String, progress: &Progress| {
            let mut control = route.connect_at(&address, progress)?;
            match control.access()? {
                Access::Unusable => Err(Error::Inaccessible),
                access => Ok(Path { address, access, control }),
            }
        };
        race(candidates, &Progress::default(), attempt, |path| path.access == Access::Optimized)
    }

    /// Its URL with an NQN. If that was left out, the target's discovery controller is asked, and
    /// must list just one subsystem there.
    pub fn full_url(&self) -> Result<TargetUrl, Error> {
        match &self.url {
            TargetUrl::Tcp { authority, nqn, nsid } if nqn.is_empty() => {
                let nqn = only_subsystem(self.addresses(None), self.host, &self.tcp)?;
                let url = TargetUrl::Tcp { authority: authority.clone(), nqn, nsid: *nsid };
                // The name is a peer's, and the URL will be stored as text.
                match url.to_string().parse::<TargetUrl>() {
                    Ok(read) if read == url => Ok(url),
                    _ => Err(Error::Unsuitable(format!("discovery gives it a bad NQN, in {url}"))),
                }
            }
            url => Ok(url.clone()),
        }
    }

    /// The addresses to try: those that discovery last gave, and then the URL's. Each of the two
    /// lists starts after the address that was used `last`.
    pub(crate) fn addresses(&self, last: Option<&str>) -> Vec<String> {
        let found = self.discovered.as_ref().map(Paths::get).unwrap_or_default();
        let named = self.url.addresses().map(str::to_owned).filter(|it| !found.contains(it));
        let named = named.collect();
        let turn = |mut list: Vec<String>| {
            let place = list.iter().position(|address| Some(address.as_str()) == last);
            list.rotate_left(place.map_or(0, |place| place + 1));
            list
        };
        [found, named].map(turn).concat()
    }

    /// How much an address is preferred, least first. With discovery none is, so that nothing
    /// which a controller says can end a path that works.
    pub(crate) fn rank(&self, address: &str) -> usize {
        let place = self.url.addresses().position(|known| known == address);
        place.filter(|_| self.discovered.is_none()).unwrap_or_default()
    }

    /// Begins an association at one address.
    pub(crate) fn connect_at(
        &self,
        address: &str,
        progress: &Progress,
    ) -> Result<Box<dyn Control>, Error> {
        let control: Box<dyn Control> = match &self.url {
            TargetUrl::Tcp { nqn, nsid, .. } => {
                let destination = Destination::resolve(address, progress)?;
                let choice = tcp::host::Choice { id: self.namespace, nsid: *nsid };
                let mut options = self.tcp.clone();
                if self.discovered.as_ref().is_some_and(|paths| paths.requires_tls(address)) {
                    options.insist_on_tls();
                }
                Box::new(tcp::host::Association::begin(
                    destination,
                    nqn,
                    choice,
                    self.host,
                    options,
                )?)
            }
            TargetUrl::Falcon { .. } => {
                let access = self.falcon.clone().ok_or(Error::NoCertificate)?;
                let destination = Destination::resolve(address, progress)?;
                let has_rivals =
                    destination.has_several_addresses() || self.addresses(None).len() > 1;
                Box::new(falcon::host::Association::begin(
                    destination,
                    self.host,
                    self.namespace,
                    access,
                    has_rivals,
                )?)
            }
        };
        Ok(control)
    }
}
