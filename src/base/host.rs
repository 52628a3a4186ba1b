//! Host names, as the guard, the admin port and the settings compare them.

use std::net::IpAddr;

/// `host[:port]` without its port, brackets or final dot.
pub fn of_authority(authority: &str) -> &str {
    let host = match authority.rsplit_once(':') {
        Some((host, port)) if port.bytes().all(|byte| byte.is_ascii_digit()) => host,
        _ => authority,
    };
    let bracketed = host
        .strip_prefix('[')
        .and_then(|host| host.strip_suffix(']'));
    bracketed.or_else(|| host.strip_suffix('.')).unwrap_or(host)
}

/// A URL's host, without the brackets of an IPv6 address.
pub fn of_url(url: &url::Url) -> &str {
    url.host_str().unwrap_or_default().trim_matches(['[', ']'])
}

/// With `scheme` before it, unless it has one of its own.
pub fn with_scheme(scheme: &str, address: &str) -> String {
    match address.contains("://") {
        true => address.to_owned(),
        false => format!("{scheme}://{address}"),
    }
}

pub fn is_loopback(host: &str) -> bool {
    host.eq_ignore_ascii_case("localhost")
        || host
            .parse::<IpAddr>()
            .is_ok_and(|address| address.to_canonical().is_loopback())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn loopback_is_known_in_each_spelling() {
        for authority in [
            "localhost",
            "LocalHost.:8693",
            "127.0.0.6:1",
            "[::1]",
            "[::1]:8693",
        ] {
            assert!(is_loopback(of_authority(authority)), "{authority}");
        }
    }

    #[test]
    fn no_other_name_passes_for_loopback() {
        let disguises = (
            r"(localhost|127\.0\.0\.1|\[::1\])",
            "[.@:-]?[g-z]{1,5}",
            "(:[0-9]{1,5})?",
        );
        crate::base::testing::check(disguises, |(loopback, other, port)| {
            for authority in [
                format!("{loopback}{other}{port}"),
                format!("{other}.{loopback}{port}"),
            ] {
                assert!(!is_loopback(of_authority(&authority)), "{authority}");
            }
        });
    }
}
