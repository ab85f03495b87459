//! A pool that is shared over NFS and SMB.
