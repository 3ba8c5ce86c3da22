//! Which addresses a webhook may go to.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;
use url::{Host, Url};

/// `None` if the host is a name.
pub fn in_url(url: &Url) -> Option<IpAddr> {
    match url.host()? {
        Host::Ipv4(address) => Some(address.into()),
        Host::Ipv6(address) => Some(address.into()),
        Host::Domain(_) => None,
    }
}

/// A public address, or one that the operator has allowed.
pub fn is_allowed(address: IpAddr, allowed: &[IpNet]) -> bool {
    let address = address.to_canonical();
    let is_public = match address {
        IpAddr::V4(address) => is_public_v4(address),
        IpAddr::V6(address) => is_public_v6(address),
    };
    is_public || allowed.iter().any(|network| network.contains(&address))
}

/// By IANA's registry of special-purpose addresses.
fn is_public_v4(address: Ipv4Addr) -> bool {
    let reserved = matches!(
        address.octets(),
        [0 | 224.., ..] | [100, 64..=127, ..] | [192, 0, 0, _] | [192, 88, 99, _] | [198, 18 | 19, ..]
    );
    !(reserved
        || address.is_private()
        || address.is_loopback()
        || address.is_link_local()
        || address.is_documentation())
}

fn is_public_v6(address: Ipv6Addr) -> bool {
    let carried = |high: u16, low: u16| is_public_v4((u32::from(high) << 16 | u32::from(low)).into());
    match address.segments() {
        // NAT64 and 6to4 lead to the IPv4 address that they carry.
        [0x64, 0xff9b, 0, 0, 0, 0, high, low] | [0x2002, high, low, ..] => carried(high, low),
        // Teredo and other protocols' own, and documentation.
        [0x2001, ..0x200 | 0xdb8, ..] | [0x3fff, ..0x1000, ..] => false,
        [first, ..] => (0x2000..0x4000).contains(&first),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn allowed(address: &str, networks: &[&str]) -> bool {
        is_allowed(address.parse().unwrap(), &Vec::from_iter(networks.iter().map(|net| net.parse().unwrap())))
    }

    #[test]
    fn only_public_addresses_are_allowed_by_default_however_they_are_written() {
        let closed =
            "0.0.0.0 127.0.0.1 10.1.2.3 172.31.0.1 192.168.0.1 169.254.169.254 100.100.100.200 224.0.0.1
                      255.255.255.255 :: ::1 fe80::1 fd00:ec2::254 ff02::1 ::ffff:10.0.0.1 ::10.0.0.1
                      64:ff9b::169.254.169.254 2002:7f00:1:: 2001::1";
        for address in closed.split_whitespace() {
            assert!(!allowed(address, &[]), "{address}");
        }
        for address in ["1.1.1.1", "172.32.0.1", "100.128.0.1", "2606:4700::1", "64:ff9b::1.1.1.1"] {
            assert!(allowed(address, &[]), "{address}");
        }
    }

    #[test]
    fn an_address_in_a_url_is_found_in_any_spelling() {
        for host in ["10.0.0.1", "167772161", "0xa.1", "012.0.0.1", "[::ffff:a00:1]"] {
            let found = in_url(&format!("http://{host}/").parse().unwrap());
            assert_eq!(found.unwrap().to_canonical().to_string(), "10.0.0.1");
        }
    }

    #[test]
    fn the_operator_opens_one_network_and_no_other() {
        assert!(allowed("10.1.2.3", &["10.1.0.0/16"]) && allowed("::ffff:10.1.2.3", &["10.1.0.0/16"]));
        assert!(!allowed("10.2.0.1", &["10.1.0.0/16"]));
    }
}
