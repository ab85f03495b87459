//! What a pool gets only when its owner asks, because earlier releases then cannot open it.

use super::Engine;
use crate::error::Result;

impl Engine {
    fn lacks_authentication(&self) -> bool {
        self.store.is_encrypted() && !self.store.metadata_layout().versions().has_authentication()
    }

    /// What `upgrade` would give the pool, in words.
    pub fn upgrades(&self) -> Vec<String> {
        let authentication = "authenticated labels and chained commits, so that nobody without the \
                              key can drop changes or disguise old disks as new";
        Vec::from_iter(self.lacks_authentication().then(|| authentication.into()))
    }

    pub fn upgrade(&self) -> Result<()> {
        if self.lacks_authentication() { self.store.members().authenticate() } else { Ok(()) }
    }
}
