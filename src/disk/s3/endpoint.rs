//! The connections to one endpoint, which its buckets share.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use ureq::Agent;
use ureq::tls::{Certificate, PemItem, RootCerts, TlsConfig};
use url::Url;

const IDLE_CONNECTIONS: usize = 64;
const BUFFER_BYTES: usize = 64 << 10;
/// A request that keeps moving may take this many times as long as one that has stalled.
const SLOWEST_FACTOR: u32 = 60;

/// An agent that uses no proxy, follows no redirect, and ends a request that makes no progress for
/// `stall`.
pub fn connect(endpoint: &Url, ca: Option<&Path>, stall: Duration) -> Result<Agent, String> {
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
