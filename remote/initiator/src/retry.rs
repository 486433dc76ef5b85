//! Decides whether a command that has failed is sent again, and after what pause.

use std::time::Duration;

use vhost_nvme_spec::Status;
use vhost_nvme_transport::TargetResponse;

/// The most times that one command is sent again. The pauses before those add up to 7 s.
pub(crate) const MAX_RETRIES: u8 = 16;
/// The limit for a media error. It is lower because a retry seldom cures one, and a scrub meets one
/// for each bad block.
const MAX_MEDIA_RETRIES: u8 = 4;

const FIRST_PAUSE: Duration = Duration::from_millis(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(1);

/// How long to wait before a command is sent again, given its `response` and the number of
/// `retries` that it has had. `None` means that the response is final.
pub(crate) fn pause_before_retry(response: TargetResponse, retries: u8) -> Option<Duration> {
    let status = response.outcome.status;
    // These errors concern the path and not the namespace, so a pause would not help.
    if status == Status::TRANSIENT_TRANSPORT_ERROR || status.is_path_error() {
        return (retries < MAX_RETRIES).then_some(Duration::ZERO);
    }
    let limit = if status.is_media_error() { MAX_MEDIA_RETRIES } else { MAX_RETRIES };
    if !response.may_retry || retries >= limit {
        return None;
    }
    Some((FIRST_PAUSE * (1 << retries)).min(LONGEST_PAUSE))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn pauses(status: Status, may_retry: bool) -> Vec<u128> {
        let response = TargetResponse { outcome: status.into(), may_retry };
        (0..).map_while(|n| pause_before_retry(response, n)).map(|it| it.as_millis()).collect()
    }

    #[test]
    fn only_a_status_without_dnr_is_retried_and_ever_more_slowly() {
        assert_eq!(pauses(Status::NAMESPACE_NOT_READY, false), []);
        assert_eq!(pauses(Status::WRITE_FAULT, true), [1, 2, 4, 8]);
        assert_eq!(pauses(Status::NAMESPACE_NOT_READY, true).iter().sum::<u128>(), 7023);
        assert_eq!(pauses(Status::ANA_INACCESSIBLE, false), [0; 16]);
    }
}
