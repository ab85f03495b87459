//! Which Host headers are answered.
//!
//! A web site can point its own name at 127.0.0.1, and the browser then lets its scripts read a
//! server there. Such a request carries the site's name, so a server on loopback answers only to
//! names that no one else controls.

use std::net::IpAddr;

pub struct Hosts {
    /// False for a server that was opened to the network without naming its hosts.
    is_checked: bool,
    allowed: Vec<String>,
}

impl Hosts {
    pub fn new(is_loopback: bool, allowed: Vec<String>) -> Hosts {
        Hosts { is_checked: is_loopback || !allowed.is_empty(), allowed }
    }

    /// Any port is accepted, since a tunnel may change it.
    pub fn admit(&self, header: Option<&str>) -> bool {
        let is_known = |name: &str| {
            name.eq_ignore_ascii_case("localhost")
                || name.parse::<IpAddr>().is_ok_and(|ip| ip.to_canonical().is_loopback())
                || self.allowed.iter().any(|allowed| allowed.eq_ignore_ascii_case(name))
        };
        !self.is_checked || header.and_then(without_port).is_some_and(is_known)
    }
}

fn without_port(header: &str) -> Option<&str> {
    let (name, rest) = match header.strip_prefix('[') {
        Some(bracketed) => bracketed.split_once(']')?,
        None => header.split_at(header.find(':').unwrap_or(header.len())),
    };
    let is_port = |port: &str| port.bytes().all(|byte| byte.is_ascii_digit());
    (rest.is_empty() || rest.strip_prefix(':').is_some_and(is_port)).then_some(name)
}

pub fn parse_name(text: &str) -> Result<String, String> {
    let is_name = text.chars().all(|c| c.is_ascii_alphanumeric() || "-._".contains(c));
    match !text.is_empty() && is_name || text.parse::<IpAddr>().is_ok() {
        true => Ok(text.to_owned()),
        false => Err("write a host name with no scheme or port, such as nas.example.org".into()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn loopback_answers_only_to_its_own_and_the_allowed_names() {
        let hosts = Hosts::new(true, vec!["nas.test".into()]);
        for good in ["localhost", "LocalHost:80", "127.0.0.1:9633", "[::1]:1", "NAS.test:443"] {
            assert!(hosts.admit(Some(good)), "{good}");
        }
        for bad in [
            "",
            "other.test",
            "localhost.other.test",
            "127.0.0.1.other.test:9633",
            "localhost:80@other.test",
            "[::1].other.test",
            "[::1",
            "sub.nas.test",
        ] {
            assert!(!hosts.admit(Some(bad)), "{bad}");
        }
        assert!(!hosts.admit(None));
    }

    #[test]
    fn a_public_address_is_checked_only_once_hosts_are_named() {
        assert!(Hosts::new(false, Vec::new()).admit(Some("other.test")));
        assert!(!Hosts::new(false, vec!["nas.test".into()]).admit(Some("other.test")));
    }
}
