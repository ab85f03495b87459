//! Mounting at boot, and unmounting at shutdown.
