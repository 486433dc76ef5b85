//! Fields that discovery entries and kickstart records have in common.

use std::net::IpAddr;

use vhost_nvme_spec::discovery::Entry;

/// The text in a field that is padded with zeros or spaces, if it is fit to print.
pub fn text(field: &[u8]) -> Option<&str> {
    let text = str::from_utf8(field.split(|&byte| byte == 0).next()?).ok()?;
    Some(text.trim_end_matches(' ')).filter(|text| !text.contains(char::is_control))
}

/// An address's ADRFAM.
pub fn family(ip: IpAddr) -> u8 {
    if ip.is_ipv4() { Entry::ADRFAM_IPV4 } else { Entry::ADRFAM_IPV6 }
}
