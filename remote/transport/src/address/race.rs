//! Tries several addresses at once, each a little later than the one before, so that a silent one
//! costs little (Happy Eyeballs, RFC 8305).

use std::sync::Arc;
use std::sync::mpsc::{self, Receiver};
use std::time::{Duration, Instant};

use crate::Error;

/// How long an attempt runs alone: RFC 8305's Connection Attempt Delay.
const ATTEMPT_DELAY: Duration = Duration::from_millis(250);
/// The same once it has a TCP connection, so that a busy target does not lose its preferred path.
const CONNECTED_DELAY: Duration = Duration::from_secs(2);

/// How an attempt tells its race that it has a TCP connection. The default belongs to no race.
#[derive(Clone, Default)]
pub struct Progress(Option<Arc<dyn Fn() -> bool + Send + Sync>>);

impl Progress {
    /// Reports a TCP connection. Returns whether to go on, which is needless once another attempt
    /// has won.
    pub fn report_connected(&self) -> bool {
        self.0.as_ref().is_none_or(|report| report())
    }
}

enum Event<T> {
    Connected { index: usize },
    Ended { index: usize, result: Result<T, Error> },
}

/// The results that have not won, by the candidates' order.
struct Results<T, F> {
    results: Vec<Option<Result<T, Error>>>,
    is_best: F,
}

impl<T, F: Fn(&T) -> bool> Results<T, F> {
    /// Takes events until there is a winner, or it is time to start the attempt after `latest`.
    fn wait_for_turn(&mut self, events: &Receiver<Event<T>>, latest: usize) -> Option<T> {
        let start = Instant::now();
        let mut delay = ATTEMPT_DELAY;
        while self.results[latest].is_none() {
            let event = events.recv_timeout(delay.saturating_sub(start.elapsed())).ok()?;
            if matches!(event, Event::Connected { index } if index == latest) {
                delay = CONNECTED_DELAY;
            }
            if let Some(winner) = self.take(event) {
                return Some(winner);
            }
        }
        None
    }

    /// Returns the winner, if the event makes one.
    fn take(&mut self, event: Event<T>) -> Option<T> {
        match event {
            Event::Ended { result: Ok(value), .. } if (self.is_best)(&value) => return Some(value),
            Event::Ended { index, result } => self.results[index] = Some(result),
            Event::Connected { .. } => {}
        }
        None
    }

    /// The first success, or else the first failure of a peer that was reached, which says most.
    fn best_of_the_rest(self) -> Result<T, Error> {
        let rank = |result: &Result<T, Error>| match result {
            Ok(_) => 0,
            Err(Error::Unreachable(_)) => 2,
            Err(_) => 1,
        };
        self.results.into_iter().flatten().min_by_key(rank).unwrap_or(Err(Error::Inaccessible))
    }
}

/// Returns the earliest result that `is_best` or, once all have ended, that of the first candidate
/// that worked. Attempts that lose end on their own threads. `outer` is told of each connection, for
/// a race that is itself an attempt of another.
pub fn race<C: Send + 'static, T: Send + 'static>(
    mut candidates: Vec<C>,
    outer: &Progress,
    attempt: impl Fn(C, &Progress) -> Result<T, Error> + Send + Sync + 'static,
    is_best: impl Fn(&T) -> bool,
) -> Result<T, Error> {
    if candidates.len() == 1 {
        return attempt(candidates.remove(0), outer);
    }
    let attempt = Arc::new(attempt);
    let (sender, events) = mpsc::channel();
    let mut results = Results { results: candidates.iter().map(|_| None).collect(), is_best };
    for (index, candidate) in candidates.into_iter().enumerate() {
        let (reporter, outer) = (sender.clone(), outer.clone());
        let report =
            move || reporter.send(Event::Connected { index }).is_ok() && outer.report_connected();
        let (attempt, sender) = (attempt.clone(), sender.clone());
        let run = move || {
            let result = attempt(candidate, &Progress(Some(Arc::new(report))));
            // If the race is over, this closes what the attempt opened.
            let _ = sender.send(Event::Ended { index, result });
        };
        std::thread::Builder::new().name("connect".into()).spawn(run)?;
        if let Some(winner) = results.wait_for_turn(&events, index) {
            return Ok(winner);
        }
    }
    drop(sender);
    match events.iter().find_map(|event| results.take(event)) {
        Some(winner) => Ok(winner),
        None => results.best_of_the_rest(),
    }
}

#[cfg(test)]
mod tests {
    use std::io;

    use super::*;

    /// What an attempt does.
    enum Peer {
        Answers(Result<u8, Error>),
        /// It ends only when the test does, with or without a TCP connection.
        Hangs {
            connects: bool,
            until: Receiver<()>,
        },
    }

    /// Zero works, but is not the best.
    fn run(peers: Vec<Peer>) -> Result<u8, Error> {
        let attempt = |peer, progress: &Progress| match peer {
            Peer::Answers(result) => result,
            Peer::Hangs { connects, until } => {
                if connects {
                    progress.report_connected();
                }
                let waited = until.recv_timeout(Duration::from_secs(60));
                waited.map_or(Ok(u8::MAX), |()| Err(Error::Closed))
            }
        };
        race(peers, &Progress::default(), attempt, |&value| value != 0)
    }

    fn unreachable() -> Peer {
        Peer::Answers(Err(Error::Unreachable(io::ErrorKind::ConnectionRefused.into())))
    }

    #[test]
    fn an_attempt_that_hangs_does_not_hold_up_the_next() {
        for connects in [false, true] {
            let (_test, until) = mpsc::channel();
            let peers = vec![Peer::Hangs { connects, until }, unreachable(), Peer::Answers(Ok(3))];
            assert_eq!(run(peers).unwrap(), 3);
        }
    }

    #[test]
    fn a_lesser_result_is_taken_only_if_there_is_no_best() {
        assert_eq!(run(vec![Peer::Answers(Ok(0)), Peer::Answers(Ok(2))]).unwrap(), 2);
        assert_eq!(run(vec![unreachable(), Peer::Answers(Ok(0)), unreachable()]).unwrap(), 0);
    }

    #[test]
    fn a_refusal_is_reported_before_an_address_that_is_unreachable() {
        let result = run(vec![unreachable(), Peer::Answers(Err(Error::UnknownSubsystem))]);
        assert!(matches!(result, Err(Error::UnknownSubsystem)), "{result:?}");
    }
}
