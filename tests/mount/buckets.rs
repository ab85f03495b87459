//! Pools whose disks are buckets.
