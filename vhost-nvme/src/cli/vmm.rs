//! The flags and the XML that give a device to a VMM's guest.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};

use anyhow::Result;
use vhost_nvme_catalog::DeviceKind;
use vhost_nvme_sys::text::shell_word;

/// The part of each VMM's configuration that depends on the kind of device.
struct Flags {
    qemu_versions: &'static str,
    qemu: String,
    cloud_hypervisor: String,
    libvirt: String,
}

/// Text for an attribute that is in single quotes.
fn xml_text(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('\'', "&apos;")
}

/// The flags to paste into each VMM's command, and libvirt's XML.
pub(super) fn vmm_flags(device: DeviceKind, socket: &str) -> Result<String> {
    let quoted = if socket.contains(',') { format!("\"{socket}\"") } else { socket.to_owned() };
    let Flags { qemu_versions, qemu, cloud_hypervisor, libvirt } = match device {
        DeviceKind::Nvme => {
            let path = serde_json::to_string(socket)?;
            let json =
                format!(r#"{{"driver":"vfio-user-pci","socket":{{"type":"unix","path":{path}}}}}"#);
            Flags {
                qemu_versions: "10.1 or later",
                qemu: format!("-device {}", shell_word(&json)),
                cloud_hypervisor: format!(
                    "--user-device {}",
                    shell_word(&format!("socket={quoted}"))
                ),
                libvirt: format!(
                    "<commandline xmlns='http://libvirt.org/schemas/domain/qemu/1.0'>\
                     <arg value='-device'/><arg value='{}'/></commandline>",
                    xml_text(&json)
                ),
            }
        }
        DeviceKind::Blk | DeviceKind::Task => {
            // The ID must be unique in the guest, and no two of its disks have the same socket.
            let hash = BuildHasherDefault::<DefaultHasher>::default().hash_one(socket);
            let id = format!("disk-{:08x}", hash as u32);
            let chardev =
                format!("socket,id={id},path={},reconnect-ms=200", socket.replace(',', ",,"));
            Flags {
                qemu_versions: "9.2 or later (before that, write reconnect=1)",
                qemu: format!(
                    "-device vhost-user-blk-pci,chardev={id} -chardev {}",
                    shell_word(&chardev)
                ),
                cloud_hypervisor: format!(
                    "--disk {}",
                    shell_word(&format!("vhost_user=on,socket={quoted}"))
                ),
                libvirt: format!(
                    "<devices><disk type='vhostuser' device='disk'><driver name='qemu' type='raw'/>\
                     <source type='unix' path='{}'><reconnect enabled='yes' timeout='1'/></source>\
                     <target dev='vdb' bus='virtio'/></disk></devices>",
                    xml_text(socket)
                ),
            }
        }
    };
    Ok(format!(
        "\n\
         QEMU {qemu_versions}, for a guest with 2G of memory:\n  \
         -m 2G -object memory-backend-memfd,id=ram,size=2G,share=on -machine memory-backend=ram \
         {qemu}\n\
         \n\
         cloud-hypervisor:\n  \
         --memory size=2G,shared=on {cloud_hypervisor}\n\
         \n\
         libvirt, inside <domain>:\n  \
         <memoryBacking><source type='memfd'/><access mode='shared'/></memoryBacking>\n  \
         {libvirt}\n"
    ))
}

#[cfg(test)]
mod tests {
    use std::process::Command;

    use super::*;

    #[test]
    fn two_disks_have_different_ids() {
        let id = |socket| {
            let text = vmm_flags(DeviceKind::Blk, socket).unwrap();
            let id = text.split(['=', ' ']).find(|word| word.starts_with("disk-")).unwrap();
            assert!(text.contains(&format!("socket,id={id},")), "{text}");
            id.to_owned()
        };
        assert_ne!(id("/one/blk.sock"), id("/two/blk.sock"));
    }

    #[test]
    fn a_path_stays_text_in_libvirts_xml() {
        for device in [DeviceKind::Nvme, DeviceKind::Blk] {
            let text = vmm_flags(device, "/it's/<a>&b").unwrap();
            assert!(text.lines().last().unwrap().contains("/it&apos;s/&lt;a>&amp;b"), "{text}");
        }
    }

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
