//! `NO_PROXY`. It has no standard, so this takes the spellings of curl, Go and Java alike.

use std::net::IpAddr;

use ipnet::IpNet;
use url::{Host, Url};

use crate::base::host;

pub fn entries(list: &str) -> impl Iterator<Item = &str> {
    list.split(|c: char| ",;|\"'".contains(c) || c.is_whitespace())
}

pub fn covers(entry: &str, url: &Url) -> bool {
    let entry = entry.split_once("://").map_or(entry, |(_, rest)| rest);
    let entry = entry.trim_end_matches('/');
    let (hosts, port) = match entry.rsplit_once(':') {
        Some((hosts, port)) if network(entry).is_none() => (hosts, port.parse().ok()),
        _ => (entry, url.port_or_known_default()),
    };
    let name = host::of_url(url).trim_end_matches('.');
    let has_host = match name.parse::<IpAddr>() {
        _ if hosts == "*" => true,
        Ok(address) => network(hosts).is_some_and(|network| network.contains(&address)),
        // In lower case and in punycode, as a URL has it.
        Err(_) => Host::parse(hosts.trim_start_matches('*').trim_matches('.'))
            .ok()
            .and_then(|domain| name.strip_suffix(&domain.to_string()))
            .is_some_and(|rest| rest.ends_with('.') || rest.is_empty() && !hosts.starts_with("*.")),
    };
    has_host && port == url.port_or_known_default()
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
                        entries(list).any(|entry| covers(entry, &url)),
                        expected,
                        "{list}: {host}"
                    );
                }
            }
        }
    }
}
