//! Printing a command's output, and asking the user questions.

use std::io::{self, IsTerminal, Write};
use std::sync::OnceLock;

use anyhow::{Result, bail};

/// Asks a question, and returns whether the answer is yes.
pub(super) fn ask_yes_or_no(question: &str) -> Result<bool> {
    let stdin = io::stdin();
    let mut answer = String::new();
    let end = if stdin.is_terminal() { " " } else { "\n" };
    write!(io::stderr(), "{question} [y/N]{end}")?;
    stdin.read_line(&mut answer)?;
    Ok(["y", "yes"].contains(&answer.trim().to_lowercase().as_str()))
}

/// The first error in printing, such as to a file on a full disk.
static OUTPUT_ERROR: OnceLock<io::Error> = OnceLock::new();

/// Prints to standard output. A failure does not stop the command, but [`check_output`] reports it
/// afterwards, unless it is a broken pipe.
pub(super) fn say(text: &str) {
    let mut stdout = io::stdout().lock();
    if let Err(error) = stdout.write_all(text.as_bytes()).and_then(|()| stdout.flush())
        && error.kind() != io::ErrorKind::BrokenPipe
    {
        OUTPUT_ERROR.get_or_init(|| error);
    }
}

/// Checks that all that the command printed was written.
pub fn check_output() -> Result<()> {
    let Some(error) = OUTPUT_ERROR.get() else { return Ok(()) };
    bail!("the command has run, but its output could not be written: {error}")
}
