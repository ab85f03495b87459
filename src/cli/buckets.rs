//! What `init` tells about a pool that has buckets.

use std::collections::{BTreeMap, BTreeSet};

use super::output::count;
use crate::codes::Rung;
use crate::disk::{Address, DEFAULT_SIZE_BYTES, endpoint_domain};
use crate::engine::NewDisk;
use crate::store::Domains;
use crate::units::format_size;

/// Paragraphs about the pool's domains, sizes and privacy. There are none without buckets.
pub fn explain(
    disks: &[NewDisk],
    domains: &Domains,
    first: Rung,
    is_encrypted: bool,
) -> Vec<String> {
    let buckets = Vec::from_iter(disks.iter().filter_map(|disk| Address::of(&disk.path)));
    if buckets.is_empty() {
        return Vec::new();
    }
    let unsized_buckets = buckets.iter().filter(|bucket| bucket.size_bytes.is_none()).count();
    let sizes = (unsized_buckets > 0).then(|| {
        format!(
            "With no size=SIZE in its address a bucket is filled up to {}, which holds for {} here.",
            format_size(DEFAULT_SIZE_BYTES),
            count(unsized_buckets, "bucket")
        )
    });
    let privacy = (!is_encrypted).then(|| {
        "Whoever runs the stores can read this pool's files. `ebbfs init --encrypt` prevents that."
            .to_owned()
    });
    [Some(endpoints(disks) + &outage(disks, domains, first)), sizes, privacy]
        .into_iter()
        .flatten()
        .collect()
}

fn endpoints(disks: &[NewDisk]) -> String {
    let by_default =
        |disk: &NewDisk| endpoint_domain(&disk.path).filter(|it| Some(it) == disk.domain.as_ref());
    let names = Vec::from_iter(BTreeSet::from_iter(disks.iter().filter_map(by_default)));
    if names.is_empty() {
        return String::new();
    }
    format!(
        "Buckets at one endpoint share a failure domain, unless --domain names another: {}.\n",
        names.join(", ")
    )
}

/// What the loss of the largest domain does.
fn outage(disks: &[NewDisk], domains: &Domains, first: Rung) -> String {
    let mut sizes = BTreeMap::<_, usize>::new();
    disks
        .iter()
        .filter_map(|disk| disk.domain.as_ref())
        .for_each(|name| *sizes.entry(name).or_default() += 1);
    let (name, size) =
        sizes.into_iter().max_by_key(|(_, size)| *size).expect("a bucket has a domain");
    let left = disks.len() - size;
    match domains.best_bearable(first) {
        0 => format!(
            "While {name} is down the pool cannot be read, and if that is lost, so is the pool."
        ),
        _ if left > first.k => {
            "The pool survives the loss of any one domain, and takes writes while it is down."
                .to_owned()
        }
        _ => format!(
            "The pool survives the loss of any one domain, but takes no writes while {name} is down: \
             that leaves {}, and new data needs {}.",
            count(left, "disk"),
            first.k + 1
        ),
    }
}
