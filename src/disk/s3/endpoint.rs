//! What the buckets at one endpoint share: its connections, and what has been learned of its store.

use std::io::{self, ErrorKind};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use ureq::Agent;
use ureq::tls::{Certificate, PemItem, RootCerts, TlsConfig};
use url::Url;

use super::conditions::TagForm;
use crate::lock::{Mutex, rank};

const IDLE_CONNECTIONS: usize = 64;
const BUFFER_BYTES: usize = 64 << 10;
/// A request that keeps moving may take this many times as long as one that has stalled.
const SLOWEST_FACTOR: u32 = 60;

pub struct Endpoint {
    pub(super) agent: Agent,
    /// Once its conditional writes have been examined: how to spell them, or why they are unfit.
    conditions: Mutex<Option<Result<TagForm, String>>, rank::StoreTest>,
    takes_announcements: AtomicBool,
}

impl Endpoint {
    pub fn new(url: &Url, ca: Option<&Path>, stall: Duration) -> Result<Self, String> {
        let agent = connect(url, ca, stall)?;
        Ok(Endpoint { agent, conditions: Mutex::default(), takes_announcements: true.into() })
    }

    /// Runs `examine` until it has given a verdict. A store that was found unfit gets no second
    /// chance, since it might pass by luck.
    pub(super) fn tag_form(
        &self,
        examine: impl FnOnce() -> io::Result<TagForm>,
    ) -> io::Result<TagForm> {
        let mut known = self.conditions.lock();
        let verdict = match known.clone() {
            Some(verdict) => verdict,
            None => match examine() {
                Err(error) if error.kind() != ErrorKind::Unsupported => return Err(error),
                verdict => known.insert(verdict.map_err(|error| error.to_string())).clone(),
            },
        };
        verdict.map_err(|cause| io::Error::new(ErrorKind::Unsupported, cause))
    }

    /// Whether a request may carry `Expect: 100-continue`.
    pub(super) fn takes_announcements(&self) -> bool {
        self.takes_announcements.load(SeqCst)
    }

    pub(super) fn stop_announcing(&self) {
        self.takes_announcements.store(false, SeqCst);
    }
}

/// An agent that uses no proxy, follows no redirect, and ends a request that makes no progress for
/// `stall`.
fn connect(endpoint: &Url, ca: Option<&Path>, stall: Duration) -> Result<Agent, String> {
    let roots = if endpoint.scheme() == "https" { roots(ca)? } else { Vec::new() };
    #[allow(deprecated, reason = "it lacks only post-quantum key exchange")]
    let tls = TlsConfig::builder()
        .root_certs(RootCerts::Specific(Arc::new(roots)))
        .unversioned_rustls_crypto_provider(Arc::new(rustls::crypto::ring::default_provider()));
    let config = Agent::config_builder()
        .tls_config(tls.build())
        .proxy(None)
        .max_redirects(0)
        .http_status_as_error(false)
        .user_agent(concat!("ebbfs/", env!("CARGO_PKG_VERSION")))
        .max_idle_connections(IDLE_CONNECTIONS)
        .max_idle_connections_per_host(IDLE_CONNECTIONS)
        .input_buffer_size(BUFFER_BYTES)
        .output_buffer_size(BUFFER_BYTES)
        .timeout_connect(Some(stall))
        .timeout_per_read(Some(stall))
        .timeout_per_write(Some(stall))
        .timeout_send_body(Some(stall * SLOWEST_FACTOR))
        .timeout_recv_response(Some(stall * SLOWEST_FACTOR))
        .timeout_recv_body(Some(stall * SLOWEST_FACTOR));
    Ok(config.build().new_agent())
}

fn roots(ca: Option<&Path>) -> Result<Vec<Certificate<'static>>, String> {
    let Some(ca) = ca else {
        let found = rustls_native_certs::load_native_certs().certs;
        return Ok(found.iter().map(|der| Certificate::from_der(der).to_owned()).collect());
    };
    let pem = std::fs::read(ca).map_err(|error| format!("cannot read the CA {ca:?}: {error}"))?;
    let certificate = |item| match item {
        Ok(PemItem::Certificate(certificate)) => Some(certificate),
        _ => None,
    };
    let roots = Vec::from_iter(ureq::tls::parse_pem(&pem).filter_map(certificate));
    if roots.is_empty() {
        Err(format!("the CA {ca:?} holds no PEM certificate"))
    } else {
        Ok(roots)
    }
}
