//! The real backend: a place is a bucket if it is an `s3://` address, and else a directory.

use std::collections::BTreeMap;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use url::Url;

use super::address::{DEFAULT_SIZE_BYTES, variable};
use super::bucket::{Cache, LabelCount, Prefix};
use super::directory::Directories;
use super::s3::{Client, Endpoint, TrafficCounter};
use super::{Address, Backend, Disk, Sighting, is_bucket};
use crate::lock::{Mutex, rank};
use crate::report::BucketTraffic;

/// A bucket that is not in use is asked this often whether it is still the pool's.
const PROBE_INTERVAL: Duration = Duration::from_secs(61);

/// An endpoint, and the CA that it is trusted by.
type Route = (Url, Option<PathBuf>);
/// A prefix, whatever options its address has.
type Location = (Url, String, String);
/// What all the disks that are opened at one location share.
type Shared = (Arc<TrafficCounter>, Arc<LabelCount>);

pub struct Places {
    directories: Directories,
    /// About how long a bucket is tried before it is taken out of service.
    timeout: Duration,
    cache: Arc<Cache>,
    endpoints: Mutex<BTreeMap<Route, Arc<Endpoint>>>,
    buckets: Mutex<BTreeMap<Location, Shared>, rank::Buckets>,
}

fn location(address: &Address) -> Result<Location, String> {
    Ok((address.endpoint()?.clone(), address.bucket.clone(), address.prefix.clone()))
}

impl Places {
    pub fn new(timeout: Duration) -> Self {
        let (directories, cache, endpoints, buckets) = Default::default();
        Places { directories, timeout, cache, endpoints, buckets }
    }

    /// Fails, with the reason, unless the bucket at `place` can be reached and its prefix is unused.
    pub fn check_vacant(&self, place: &Path) -> io::Result<()> {
        self.prefix(place)?.check_vacant()
    }

    fn endpoint(&self, address: &Address) -> Result<Arc<Endpoint>, String> {
        let ca = address.ca.clone().or_else(|| variable(&["AWS_CA_BUNDLE"]).map(PathBuf::from));
        let (key, mut endpoints) = ((address.endpoint()?.clone(), ca), self.endpoints.lock());
        if !endpoints.contains_key(&key) {
            let endpoint = Endpoint::new(&key.0, key.1.as_deref(), self.timeout / 3)?;
            endpoints.insert(key.clone(), Arc::new(endpoint));
        }
        Ok(endpoints[&key].clone())
    }

    pub(super) fn prefix(&self, place: &Path) -> io::Result<Prefix> {
        let prepare = || {
            // An address that was recorded has an endpoint, and takes nothing from the environment.
            let address = match Address::parse(place)? {
                address if address.endpoint().is_ok() => address,
                _ => Address::parse(&Address::complete(place)?)?,
            };
            let (tally, label_count) =
                self.buckets.lock().entry(location(&address)?).or_default().clone();
            let client = Client::new(&address, self.endpoint(&address)?, self.timeout / 2, tally)?;
            Ok::<_, String>(Prefix {
                objects: Arc::new(client),
                size_bytes: address.size_bytes.unwrap_or(DEFAULT_SIZE_BYTES),
                probe_interval: PROBE_INTERVAL,
                cache: self.cache.clone(),
                label_count,
            })
        };
        prepare().map_err(io::Error::other)
    }
}

impl Backend for Places {
    fn open(&self, path: &Path) -> io::Result<Arc<dyn Disk>> {
        if is_bucket(path) { self.prefix(path)?.open() } else { self.directories.open(path) }
    }

    fn claim(&self, path: &Path) -> io::Result<Arc<dyn Disk>> {
        if is_bucket(path) { self.prefix(path)?.claim() } else { self.directories.claim(path) }
    }

    fn sighting(&self, path: &Path) -> io::Result<Sighting> {
        if is_bucket(path) {
            self.prefix(path)?.sighting()
        } else {
            self.directories.sighting(path)
        }
    }

    fn traffic(&self, path: &Path) -> Option<BucketTraffic> {
        let location = location(&Address::of(&Address::complete(path).ok()?)?).ok()?;
        Some(self.buckets.lock().get(&location).map(|it| it.0.traffic()).unwrap_or_default())
    }
}
