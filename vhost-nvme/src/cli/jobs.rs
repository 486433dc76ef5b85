//! Watching a job, with a progress bar if a person is there.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use anyhow::{Result, bail};
use indicatif::{ProgressBar, ProgressStyle};
use signal_hook::consts::{SIGINT, SIGTERM};

use crate::api::Client;
use crate::api::types::Job;

const BAR: &str = "{msg} [{wide_bar}] {percent}% of {binary_total_bytes}, {elapsed}";

/// Waits for a job to succeed. The first signal cancels it, and a second ends this process.
pub(super) fn follow(client: &Client, mut job: Job) -> Result<Job> {
    let (interrupted, mut hooks) = (Arc::new(AtomicBool::new(false)), Vec::new());
    for signal in [SIGINT, SIGTERM] {
        hooks.push(signal_hook::flag::register_conditional_default(signal, interrupted.clone())?);
        hooks.push(signal_hook::flag::register(signal, interrupted.clone())?);
    }
    let bar =
        ProgressBar::new(0).with_style(ProgressStyle::with_template(BAR)?.progress_chars("=> "));
    let mut pause = Duration::from_millis(5);
    while !job.ended {
        std::thread::sleep(pause);
        pause = (pause * 2).min(Duration::from_millis(100));
        let method = if interrupted.load(Ordering::Relaxed) { "DELETE" } else { "GET" };
        job = client.call(&format!("{method} /v1/jobs/{{name}}"), &job.id.to_string(), &())?;
        bar.set_length(job.total);
        bar.set_position(job.done);
        bar.set_message(job.activity.clone());
    }
    bar.finish_and_clear();
    hooks.into_iter().for_each(|hook| _ = signal_hook::low_level::unregister(hook));
    if let Some(error) = job.error {
        bail!(error);
    }
    Ok(job)
}
