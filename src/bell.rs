//! Wakes a sleeping thread. Rings do not add up, and one that comes early is not lost.

use std::time::Duration;

use crate::lock::{Condvar, Mutex};

#[derive(Default)]
pub struct Bell {
    rung: Mutex<bool>,
    condvar: Condvar,
}

impl Bell {
    pub fn ring(&self) {
        *self.rung.lock() = true;
        self.condvar.notify_one();
    }

    pub fn wait(&self, at_most: Duration) {
        let mut rung = self.rung.lock();
        self.condvar.wait_while_for(&mut rung, |rung| !*rung, at_most);
        *rung = false;
    }
}
