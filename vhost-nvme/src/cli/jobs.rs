//! Waiting for a job, with a progress bar if the output is a terminal.

use std::time::Duration;

use anyhow::{Result, bail};
use indicatif::{ProgressBar, ProgressStyle};

use super::interrupt;
use crate::api::Client;
use crate::api::types::Job;
use crate::cancel;

const BAR: &str = "{msg} [{wide_bar}] {percent}% of {binary_total_bytes}, {elapsed}";

/// Waits for a job to succeed. A signal cancels it.
pub(super) fn follow(client: &Client, mut job: Job) -> Result<Job> {
    interrupt::keep_status();
    let bar =
        ProgressBar::new(0).with_style(ProgressStyle::with_template(BAR)?.progress_chars("=> "));
    let mut pause = Duration::from_millis(5);
    while !job.ended {
        std::thread::sleep(pause);
        pause = (pause * 2).min(Duration::from_millis(100));
        let method = if cancel::check().is_err() { "DELETE" } else { "GET" };
        job = client.call(&format!("{method} /v1/jobs/{{name}}"), &job.id.to_string(), &())?;
        bar.set_length(job.total);
        bar.set_position(job.done);
        bar.set_message(job.activity.clone());
    }
    bar.finish_and_clear();
    if let Some(error) = job.error {
        bail!(error);
    }
    Ok(job)
}
