//! Gives each of a bounded number of connections a thread. When all places are taken, the oldest
//! connection is cut to make room, so that idle clients cannot lock out one that asks promptly.

use std::collections::VecDeque;
use std::io;
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use super::http::{self, Request, Response};
use crate::lock::{Condvar, Mutex};

const MAX_CONNECTIONS: usize = 64;
/// No connection younger than this is cut, so that a burst of prompt clients only queues.
const GRACE: Duration = Duration::from_secs(1);
/// Descriptors or threads that ran out will not be back at once.
const PAUSE_AFTER_ERROR: Duration = Duration::from_millis(100);

pub fn run(socket: &TcpListener, answer: impl Fn(&Request) -> Response + Send + Sync + 'static) {
    let (places, answer) = (Arc::new(Places::default()), Arc::new(answer));
    let admit = |stream| -> io::Result<()> {
        let (place, answer) = (places.take(stream), Arc::clone(&answer));
        let serve = move || _ = http::exchange(&place.stream, &*answer);
        thread::Builder::new().name("client".into()).spawn(serve).map(drop)
    };
    for stream in socket.incoming() {
        if stream.and_then(admit).is_err() {
            thread::sleep(PAUSE_AFTER_ERROR);
        }
    }
}

#[derive(Default)]
struct Places {
    /// Oldest first, each with the time of its admission.
    taken: Mutex<VecDeque<(Instant, Arc<TcpStream>)>>,
    freed: Condvar,
}

/// Frees its place when it is dropped.
struct Place {
    places: Arc<Places>,
    stream: Arc<TcpStream>,
}

impl Places {
    fn take(self: &Arc<Self>, stream: TcpStream) -> Place {
        let mut taken = self.taken.lock();
        while taken.len() >= MAX_CONNECTIONS {
            let (admitted, oldest) = taken[0].clone();
            if admitted.elapsed() < GRACE {
                self.freed.wait_until(&mut taken, admitted + GRACE);
            } else {
                let _ = oldest.shutdown(Shutdown::Both);
                self.freed.wait(&mut taken);
            }
        }
        let stream = Arc::new(stream);
        taken.push_back((Instant::now(), Arc::clone(&stream)));
        Place { places: Arc::clone(self), stream }
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        self.places.taken.lock().retain(|(_, stream)| !Arc::ptr_eq(stream, &self.stream));
        self.places.freed.notify_one();
    }
}
