//! Zone groups as they are sent, and members as users write them.

use vhost_nvme_fuzz_kit::{Harness, Input, Seed};

use crate::zoning::group::{Group, GroupName, Zone};
use crate::zoning::{Member, Role};

pub const GROUPS: Harness = Harness {
    name: "zone groups",
    seeds: || vec![Seed::default().sparse(&group())],
    run: read_group,
};
pub const MEMBERS: Harness =
    Harness { name: "zone members", seeds: || FORMS.map(Seed::of).into(), run: read_member };

const FORMS: [&str; 4] = [
    "nqn.disk",
    "ip=127.0.0.1,port=4420,protocol=udp",
    "nqn=nqn.disk,ip=::1,port=1,port-id=2",
    "nqn=nqn.disk,port-id=1,family=ipv4",
];

/// The group `g` of `nqn.host`, which shows that host some subsystems.
pub fn group() -> Vec<u8> {
    let subsystems = FORMS.map(|text| Member::parse(Role::Subsystem, text));
    let members = subsystems.into_iter().chain([Member::parse(Role::Host, "nqn.host")]).flatten();
    let zone =
        Zone { name: "z".into(), members: members.collect(), properties: vec![vec![1, 4, 0, 1]] };
    let id = GroupName { originator: "nqn.host".into(), name: "g".into() };
    Group { id, zones: vec![zone] }.to_bytes()
}

fn read_group(mut input: Input<'_>) -> bool {
    let Some(group) = Group::from_bytes(&input.sparse()) else { return false };
    assert_eq!(Group::from_bytes(&group.to_bytes()), Some(group));
    true
}

fn read_member(input: Input<'_>) -> bool {
    let Ok(member) = Member::parse(Role::Subsystem, &input.text()) else { return false };
    assert_eq!(Member::from_bytes(&member.to_bytes()), Some(member));
    true
}
