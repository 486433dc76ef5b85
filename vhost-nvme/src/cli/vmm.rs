//! What a VMM is to be told of a device.

use anyhow::Result;

use crate::catalog::DeviceKind;
use crate::text::shell_word;

/// The flags to paste into each VMM's command.
pub(super) fn vmm_flags(device: DeviceKind, socket: &str) -> Result<String> {
    let quoted = if socket.contains(',') { format!("\"{socket}\"") } else { socket.to_owned() };
    let (versions, qemu, cloud_hypervisor) = match device {
        DeviceKind::Nvme => {
            let path = serde_json::to_string(socket)?;
            let json =
                format!(r#"{{"driver":"vfio-user-pci","socket":{{"type":"unix","path":{path}}}}}"#);
            (
                "10.1 or later",
                format!("-device {}", shell_word(&json)),
                format!("--user-device {}", shell_word(&format!("socket={quoted}"))),
            )
        }
        DeviceKind::Blk | DeviceKind::Task => {
            let chardev =
                format!("socket,id=disk,path={},reconnect-ms=200", socket.replace(',', ",,"));
            (
                "9.2 or later (before that, write reconnect=1)",
                format!(
                    "-device vhost-user-blk-pci,chardev=disk -chardev {}",
                    shell_word(&chardev)
                ),
                format!("--disk {}", shell_word(&format!("vhost_user=on,socket={quoted}"))),
            )
        }
    };
    Ok(format!(
        "\n\
         QEMU {versions}, for a guest with 2G of memory:\n  \
         -m 2G -object memory-backend-memfd,id=ram,size=2G,share=on -machine memory-backend=ram \
         {qemu}\n\
         \n\
         cloud-hypervisor:\n  \
         --memory size=2G,shared=on {cloud_hypervisor}\n"
    ))
}

#[cfg(test)]
mod tests {
    use std::process::Command;

    use super::*;

    #[test]
    fn an_awkward_path_survives_the_shell_and_json() {
        let socket = r#"/run/it's $(a) "b"\c,d/nvme.sock"#;
        let text = [DeviceKind::Nvme, DeviceKind::Blk]
            .map(|device| vmm_flags(device, socket).unwrap())
            .concat();
        let last_word = |flag| {
            let line = text.lines().find(|line| line.contains(flag)).unwrap();
            let script = format!("printf '%s\\n' {line}");
            let words = Command::new("sh").args(["-c", &script]).output().unwrap().stdout;
            String::from_utf8(words).unwrap().lines().last().unwrap().to_owned()
        };
        let device: serde_json::Value = serde_json::from_str(&last_word(" -device ")).unwrap();
        assert_eq!(device["socket"]["path"], socket);
        assert_eq!(last_word("--user-device"), format!("socket=\"{socket}\""));
        assert!(last_word("-chardev").contains(r#"path=/run/it's $(a) "b"\c,,d/nvme.sock,"#));
    }
}
