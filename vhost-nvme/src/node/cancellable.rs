//! An association with a target whose calls end when the calling thread's work is cancelled.
//!
//! A call that is given up on may still reach the target, as may one that has timed out.

use std::io;
use std::time::Duration;

use vhost_nvme_remote::extension::Admin;
use vhost_nvme_remote::initiator::{Access, Connection, Control, Error, Route, TargetInfo};
use vhost_nvme_spec::{Command, Completion};

use crate::cancel;

/// A [`Control`] that makes each call through [`cancel::blocking`].
pub(super) struct CancellableControl {
    /// Absent once a call has been given up on, since that call's thread still has it.
    control: Option<Box<dyn Control>>,
    info: TargetInfo,
    linger: Duration,
}

impl CancellableControl {
    pub(super) fn connect(route: Route) -> anyhow::Result<Box<dyn Control>> {
        let control = cancel::blocking(move || route.connect())??;
        let info = control.info();
        let linger = control.linger();
        Ok(Box::new(Self { control: Some(control), info, linger }))
    }

    fn call<T: Send + 'static>(
        &mut self,
        call: impl FnOnce(&mut dyn Control) -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Error> {
        let mut control = self.control.take().ok_or(Error::Closed)?;
        let called = cancel::blocking(move || (call(&mut *control), control));
        let (outcome, control) = called.map_err(io::Error::other)?;
        self.info = control.info();
        self.control = Some(control);
        outcome
    }
}

impl Admin for CancellableControl {
    fn run_slowly(&mut self, command: Command) -> Result<Completion, Error> {
        self.call(move |control| control.run_slowly(command))
    }
}

impl Control for CancellableControl {
    fn info(&self) -> TargetInfo {
        self.info
    }

    fn access(&mut self) -> Result<Access, Error> {
        self.call(|control| control.access())
    }

    fn linger(&self) -> Duration {
        self.linger
    }

    fn open(&mut self) -> Result<Box<dyn Connection>, Error> {
        self.call(|control| control.open())
    }

    fn keep_alive(&mut self) -> Result<(), Error> {
        self.call(|control| control.keep_alive())
    }

    fn check_wanted(&self) -> Result<(), Error> {
        if cancel::is_overdue() { Err(io::Error::other(cancel::Cancelled).into()) } else { Ok(()) }
    }
}
