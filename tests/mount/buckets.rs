//! Pools on the buckets of a real Ceph gateway, reached through proxies that count and disturb.

mod faults;
mod gateway;
mod manual;
mod moving;
mod proxy;
mod refusals;
mod stores;
mod traffic;

use std::ops::Deref;

use crate::site::*;
use gateway::gateway;
use proxy::Proxy;

/// A site with buckets, which take turns at its endpoints.
struct Cloud {
    /// Comes first, so that the pool is unmounted while the proxies still work.
    site: Site,
    endpoints: Vec<Proxy>,
    buckets: Vec<String>,
}

impl Deref for Cloud {
    type Target = Site;

    fn deref(&self) -> &Site {
        &self.site
    }
}

impl Cloud {
    fn new(buckets: usize, endpoints: usize) -> Cloud {
        Cloud {
            site: Site::new(),
            endpoints: (0..endpoints).map(|_| Proxy::start(gateway().port, None)).collect(),
            buckets: (0..buckets).map(|_| gateway().new_bucket()).collect(),
        }
    }

    /// A mounted pool of all the buckets. It converts nothing before `wait`, and is patient enough
    /// for a machine under load.
    fn mounted(buckets: usize, endpoints: usize, options: &str) -> Cloud {
        let cloud = Cloud::new(buckets, endpoints);
        cloud.ok(&format!("init pool {} {options}", cloud.addresses()));
        cloud.mount_with("disk_timeout = '90s'");
        cloud
    }

    fn mount_with(&self, settings: &str) {
        self.set_config(&format!("min_age = '1h'\n{settings}\n{}", self.config()));
        self.ok("mount pool mnt");
    }

    fn proxy(&self) -> &Proxy {
        &self.endpoints[0]
    }

    fn address(&self, number: usize) -> String {
        let port = self.endpoints[number % self.endpoints.len()].port;
        gateway().address(&format!("{}/pool", self.buckets[number]), port)
    }

    fn addresses(&self) -> String {
        Vec::from_iter((0..self.buckets.len()).map(|number| self.address(number))).join(" ")
    }

    /// The objects of all buckets whose keys contain `text`, each with its ETag and its time.
    fn objects(&self, text: &str) -> Vec<(String, String)> {
        let objects = self.buckets.iter().flat_map(|bucket| gateway().objects(bucket));
        objects.filter(|(key, _)| key.contains(text)).collect()
    }
}

#[test]
fn a_pool_is_replicated_into_buckets_and_restored_from_them_alone() {
    let (cloud, site) = (Cloud::new(3, 1), Site::mounted());
    site.write_sample();
    let pair = crate::backups::Pair::with(site, &cloud.addresses());
    pair.sh("ebbfs replicate pool backup; echo more > mnt/later; ebbfs replicate pool backup");
    pair.sh("ebbfs unmount backup; rm -r backup");
    pair.ok(&format!("recover backup {}", cloud.addresses()));
    pair.sh("ebbfs mount backup copy");
    pair.assert_has(pair.sh("ls mnt/.snapshots").trim());
}
