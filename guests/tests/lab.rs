//! The lab itself: a failing job must be seen to fail, or no other guest test means anything.

use anyhow::Result;
use vhost_nvme_guests::Lab;

#[test]
fn a_job_talks_to_the_host_reboots_and_reports_its_failure() -> Result<()> {
    let script = r#"
        if [[ ! -e booted ]]; then
            signal booted
            wait_for go
            reboot_now
        fi
        echo "$GREETING $(cat name)" >answer
        sleep infinity &
        seq 300000
        false | cat
        echo unreachable
    "#;
    let job = Lab::get()?.script(script).env("GREETING", "it's").file("name", "me");
    let mut guest = job.allow_reboot().start()?;
    guest.wait_for("booted")?;
    guest.signal("go")?;
    let outcome = guest.finish()?;

    assert_eq!(outcome.status(), Some(1), "{}", outcome.console());
    assert_eq!(outcome.read("answer")?, "it's me\n");
    assert!(outcome.read("dmesg")?.contains("Linux version"));
    assert!(!outcome.output().contains("unreachable"));
    let error = outcome.success().unwrap_err().to_string();
    assert!(error.contains("failed with status 1 at job.sh:10"), "{error}");
    Ok(())
}
