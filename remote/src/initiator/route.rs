//! How a host reaches a target, over any of its addresses.

use uuid::Uuid;

use super::{Control, Error, Host, TargetUrl, paths};
use crate::falcon::{self, HostCertificate, Psp};
use crate::tcp::{self, HostOptions};

/// What a host needs for a Falcon target.
#[derive(Clone, Debug)]
pub struct FalconAccess {
    /// It must be of the target's fleet.
    pub certificate: HostCertificate,
    /// What seals the packets, in both directions.
    pub psp: Psp,
}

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
}

impl Route {
    /// Begins an association on the best path that works.
    pub fn connect(&self) -> Result<Box<dyn Control>, Error> {
        paths::best(self, 0..self.url.addresses().count()).map(|path| path.control)
    }

    /// Begins an association at one of the URL's addresses.
    pub(super) fn connect_at(&self, path: usize) -> Result<Box<dyn Control>, Error> {
        let address = self.url.addresses().nth(path).unwrap_or_default();
        let control: Box<dyn Control> = match &self.url {
            TargetUrl::Tcp { nqn, nsid, .. } => {
                let choice = tcp::host::Choice { id: self.namespace, nsid: *nsid };
                Box::new(tcp::host::Association::begin(
                    (address, nqn),
                    choice,
                    self.host,
                    &self.tcp,
                )?)
            }
            TargetUrl::Falcon { .. } => {
                let FalconAccess { certificate, psp } =
                    self.falcon.as_ref().ok_or(Error::NoCertificate)?;
                Box::new(falcon::host::Association::begin(address, self.host, certificate, *psp)?)
            }
        };
        let (expected, found) = (self.namespace, control.info().id);
        if found == expected || expected.is_nil() {
            Ok(control)
        } else {
            Err(Error::WrongNamespace { expected, found })
        }
    }
}
