//! `NO_PROXY`. It has no standard, so this takes the spellings of curl, Go and Java alike.

use std::net::IpAddr;

use ipnet::IpNet;
use url::{Host, Url};

use crate::base::{host, text};

pub struct NoProxy(Vec<(Hosts, Option<u16>)>);

enum Hosts {
    All,
    Network(IpNet),
    /// The name, and all below it.
    Domain(String),
    Below(String),
}

impl NoProxy {
    pub fn parse(list: &str) -> Self {
        let entries = list.split(|c: char| matches!(c, ',' | ';' | '|') || c.is_whitespace());
        let entries = entries.map(|entry| text::unquote(entry).trim_matches(['"', '\'']));
        Self(entries.filter_map(entry).collect())
    }

    pub fn is_all(&self) -> bool {
        (self.0.iter()).any(|entry| matches!(entry, (Hosts::All, None)))
    }

    pub fn covers(&self, url: &Url) -> bool {
        let name = host::of_url(url).trim_end_matches('.');
        let address = name.parse::<IpAddr>().ok();
        let is_below = |domain: &str| {
            address.is_none()
                && name
                    .strip_suffix(domain)
                    .is_some_and(|rest| rest.ends_with('.'))
        };
        self.0.iter().any(|(hosts, port)| {
            let has_host = match hosts {
                Hosts::All => true,
                Hosts::Network(network) => address.is_some_and(|ip| network.contains(&ip)),
                Hosts::Domain(domain) => name == domain || is_below(domain),
                Hosts::Below(domain) => is_below(domain),
            };
            has_host && port.is_none_or(|port| Some(port) == url.port_or_known_default())
        })
    }
}

/// `None` for one that names no host.
fn entry(entry: &str) -> Option<(Hosts, Option<u16>)> {
    let entry = entry
        .split_once("://")
        .map_or(entry, |(_, rest)| rest)
        .trim_end_matches('/');
    if let Some(network) = network(entry) {
        return Some((Hosts::Network(network), None));
    }
    let (name, port) = match entry.rsplit_once(':') {
        Some((name, port)) => (name, Some(port.parse().ok()?)),
        None => (entry, None),
    };
    // In lower case and in punycode, as a URL has it.
    let domain = |name: &str| Some(Host::parse(name.trim_matches('.')).ok()?.to_string());
    let hosts = match (name, network(name), name.strip_prefix("*.")) {
        ("*", ..) => Hosts::All,
        (_, Some(network), _) => Hosts::Network(network),
        (_, _, Some(parent)) => Hosts::Below(domain(parent)?),
        _ => Hosts::Domain(domain(name.trim_start_matches('*'))?),
    };
    Some((hosts, port))
}

/// An address, a CIDR block, or an IPv4 address that ends in stars.
fn network(text: &str) -> Option<IpNet> {
    if let Some(start) = text.strip_suffix(".*") {
        let mut octets: Vec<_> = start.trim_end_matches(".*").split('.').collect();
        let bits = octets.len() * 8;
        octets.resize(octets.len().max(4), "0");
        return format!("{}/{bits}", octets.join(".")).parse().ok();
    }
    let bare = text
        .strip_prefix('[')
        .and_then(|text| text.strip_suffix(']'));
    let address = bare.unwrap_or(text).parse::<IpAddr>();
    address.map(IpNet::from).or_else(|_| text.parse()).ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_spelling_covers_what_it_says_and_no_more() {
        let rows: [(&str, &[&str], &[&str]); 14] = [
            (
                "*.corp.test",
                &["a.corp.test", "a.b.corp.test.:1"],
                &["corp.test", "acorp.test"],
            ),
            (".corp.test", &["corp.test", "a.corp.test"], &["acorp.test"]),
            ("*corp.test", &["corp.test", "a.corp.test"], &["acorp.test"]),
            (
                "CORP.test.",
                &["corp.test", "a.Corp.test"],
                &["corp.test.other.test"],
            ),
            (
                "api.corp.test:8443",
                &["api.corp.test:8443"],
                &["api.corp.test", "corp.test:8443"],
            ),
            ("*.corp.test:443", &["a.corp.test"], &["a.corp.test:8443"]),
            (
                "https://a.test/ b.test;\"c.test\"",
                &["a.test", "b.test", "c.test"],
                &["test"],
            ),
            ("bücher.test", &["xn--bcher-kva.test"], &["bucher.test"]),
            (
                "10.1.2.3:8443,[::1]:9",
                &["10.1.2.3:8443", "[::1]:9"],
                &["10.1.2.3", "[::1]"],
            ),
            (
                "::1,[fd00::1],fe80::/10",
                &["[::1]", "[fd00::1]:1", "[fe80::2]"],
                &["[fd00::2]"],
            ),
            ("10.0.0.0/8", &["10.9.9.9"], &["11.0.0.1", "10.test"]),
            (
                "192.168.*,10.*.*.*",
                &["192.168.4.4", "10.1.1.1"],
                &["192.169.0.1"],
            ),
            ("a.test,*", &["b.test", "10.0.0.1", "[::1]"], &[]),
            (
                ",.,*.,:443,a.test:x,0.1,**",
                &[],
                &["a.test", "10.0.0.1", "a.test."],
            ),
        ];
        for (list, direct, proxied) in rows {
            for (hosts, expected) in [(direct, true), (proxied, false)] {
                for host in hosts {
                    let url = format!("https://{host}").parse().unwrap();
                    assert_eq!(
                        NoProxy::parse(list).covers(&url),
                        expected,
                        "{list}: {host}"
                    );
                }
            }
        }
    }
}
