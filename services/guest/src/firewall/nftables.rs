//! As much of nftables's netlink protocol as one table of plain rules needs. The crates for it link a C library.
//! The numbers are those of `linux/netfilter/nf_tables.h`.

use std::io;

use rustix::net::{self, AddressFamily, RecvFlags, SendFlags, SocketType, netlink, sockopt};

const SUBSYSTEM: u16 = 10;
const BATCH_BEGIN: u16 = 16;
const BATCH_END: u16 = 17;
const NEW_TABLE: u16 = SUBSYSTEM << 8;
const DELETE_TABLE: u16 = SUBSYSTEM << 8 | 2;
const NEW_CHAIN: u16 = SUBSYSTEM << 8 | 3;
const NEW_RULE: u16 = SUBSYSTEM << 8 | 6;

const REQUEST: u16 = 0x1;
const ACKNOWLEDGE: u16 = 0x4;
const CREATE: u16 = 0x400;
const APPEND: u16 = 0x800;
const NESTED: u16 = 0x8000;

const BRIDGE: u8 = 7;
const PREROUTING: u32 = 0;
/// Before the bridge hands packets to iptables, which does at 0.
const PRIORITY: i32 = -200;
const CHAIN: &str = "sandboxes";
const VERDICT_REGISTER: u32 = 0;
const REGISTER: u32 = 1;

#[derive(Clone, Copy)]
pub enum Header {
    Link = 0,
    Network = 1,
    Transport = 2,
}

/// A comparison of some bytes of a packet.
pub struct Match {
    header: Header,
    offset: u32,
    value: Vec<u8>,
    mask: Option<Vec<u8>>,
    is_negated: bool,
}

impl Match {
    pub fn new(header: Header, offset: u32, value: &[u8]) -> Self {
        Self { header, offset, value: value.into(), mask: None, is_negated: false }
    }

    pub fn masked(self, mask: &[u8]) -> Self {
        Self { mask: Some(mask.into()), ..self }
    }

    pub fn negated(self) -> Self {
        Self { is_negated: true, ..self }
    }

    fn expressions(&self) -> Vec<u8> {
        let length = self.value.len() as u32;
        let data = |kind, bytes: &[u8]| nested(kind, &[attribute(1, bytes)]);
        let load =
            [number(1, REGISTER), number(2, self.header as u32), number(3, self.offset), number(4, length)];
        let mask = self.mask.as_ref().map(|mask| {
            let xor = data(5, &vec![0; mask.len()]);
            expression(
                "bitwise",
                &[number(1, REGISTER), number(2, REGISTER), number(3, length), data(4, mask), xor],
            )
        });
        let compare = [number(1, REGISTER), number(2, self.is_negated.into()), data(3, &self.value)];
        [expression("payload", &load), mask.unwrap_or_default(), expression("cmp", &compare)].concat()
    }
}

/// A batch, which the kernel applies whole or not at all.
pub struct Table {
    name: String,
    batch: Vec<u8>,
}

impl Table {
    pub fn replacing(name: String) -> Self {
        let named = [text(1, &name)];
        let hook = nested(4, &[number(1, PREROUTING), number(2, PRIORITY.cast_unsigned())]);
        let batch = [
            message(BATCH_BEGIN, 0, &[]),
            // Made first, since deleting one that does not exist would fail the batch.
            message(NEW_TABLE, CREATE, &named),
            message(DELETE_TABLE, 0, &named),
            message(NEW_TABLE, CREATE, &named),
            message(
                NEW_CHAIN,
                CREATE | ACKNOWLEDGE,
                &[text(1, &name), text(3, CHAIN), hook, text(7, "filter")],
            ),
        ];
        Self { name, batch: batch.concat() }
    }

    pub fn add(&mut self, matches: &[Match], accept: bool) {
        let verdict = nested(2, &[nested(2, &[number(1, accept.into())])]);
        let mut expressions = Vec::from_iter(matches.iter().map(Match::expressions));
        expressions.push(expression("immediate", &[number(1, VERDICT_REGISTER), verdict]));
        let rule = [text(1, &self.name), text(2, CHAIN), nested(4, &expressions)];
        self.batch.extend(message(NEW_RULE, CREATE | APPEND, &rule));
    }

    pub fn commit(mut self) -> io::Result<()> {
        self.batch.extend(message(BATCH_END, 0, &[]));
        let socket = net::socket(AddressFamily::NETLINK, SocketType::RAW, Some(netlink::NETFILTER))?;
        sockopt::set_socket_send_buffer_size_force(&socket, 2 * self.batch.len() + 4096)?;
        net::send(&socket, &self.batch, SendFlags::empty())?;
        // The kernel has answered by now: once for each failure, and once for the message that asked.
        let (mut answer, mut is_acknowledged) = ([0; 20], false);
        loop {
            match net::recv(&socket, &mut answer, RecvFlags::DONTWAIT) {
                Err(rustix::io::Errno::AGAIN) if is_acknowledged => return Ok(()),
                received => received?,
            };
            let [.., a, b, c, d] = answer;
            match i32::from_ne_bytes([a, b, c, d]) {
                0 => is_acknowledged = true,
                error => return Err(io::Error::from_raw_os_error(-error)),
            }
        }
    }
}

fn message(kind: u16, flags: u16, attributes: &[Vec<u8>]) -> Vec<u8> {
    let (family, resource) =
        if matches!(kind, BATCH_BEGIN | BATCH_END) { (0, SUBSYSTEM) } else { (BRIDGE, 0) };
    let body = [&[family, 0][..], &resource.to_be_bytes(), &attributes.concat()].concat();
    let length = (16 + body.len()) as u32;
    [&length.to_ne_bytes()[..], &kind.to_ne_bytes(), &(REQUEST | flags).to_ne_bytes(), &[0; 8], &body]
        .concat()
}

fn attribute(kind: u16, value: &[u8]) -> Vec<u8> {
    let mut bytes = [&((4 + value.len()) as u16).to_ne_bytes()[..], &kind.to_ne_bytes(), value].concat();
    bytes.resize(bytes.len().next_multiple_of(4), 0);
    bytes
}

fn nested(kind: u16, attributes: &[Vec<u8>]) -> Vec<u8> {
    attribute(kind | NESTED, &attributes.concat())
}

fn number(kind: u16, value: u32) -> Vec<u8> {
    attribute(kind, &value.to_be_bytes())
}

fn text(kind: u16, value: &str) -> Vec<u8> {
    attribute(kind, &[value.as_bytes(), &[0]].concat())
}

fn expression(name: &str, attributes: &[Vec<u8>]) -> Vec<u8> {
    nested(1, &[text(1, name), nested(2, attributes)])
}
