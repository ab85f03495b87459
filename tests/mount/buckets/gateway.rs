//! A real Ceph gateway on 127.0.0.1. The first test that needs it starts it, and it ends with the
//! process, however that ends. The library's own tests of disks use this file too.
//!
//! `EBBFS_TEST_S3_ENDPOINT=http://127.0.0.1:PORT` names a store to use instead. It has to accept the
//! keys below, and is left with the tests' buckets.

use std::collections::BTreeMap;
use std::io::{BufRead, BufReader, Read};
use std::net::TcpListener;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::time::Duration;

use rusty_s3::actions::ListObjectsV2;
use rusty_s3::{Bucket, Credentials, S3Action, UrlStyle};

pub const KEY: &str = "ebbfstest";
pub const SECRET: &str = "ebbfstestsecret";
const SIGNATURE_LIFE: Duration = Duration::from_secs(600);
/// The ports that `scripts/start-s3` takes.
const PORTS: u16 = 21;

pub struct Gateway {
    pub port: u16,
    /// A file whose default profile has the keys.
    pub credentials: String,
    agent: ureq::Agent,
    /// The number in the next bucket's name.
    buckets: AtomicU32,
    /// It stops Ceph when its standard input is closed.
    _script: Option<Child>,
}

pub fn gateway() -> &'static Gateway {
    static GATEWAY: OnceLock<Result<Gateway, String>> = OnceLock::new();
    let started = GATEWAY.get_or_init(Gateway::start).as_ref();
    started.unwrap_or_else(|said| panic!("Ceph did not start; scripts/test installs it:\n{said}"))
}

fn keys() -> Credentials {
    Credentials::new(KEY, SECRET)
}

impl Gateway {
    fn start() -> Result<Gateway, String> {
        let Ok(endpoint) = std::env::var("EBBFS_TEST_S3_ENDPOINT") else {
            return Gateway::start_ceph();
        };
        let port = endpoint.strip_prefix("http://127.0.0.1:").and_then(|port| port.parse().ok());
        let port = port.expect("EBBFS_TEST_S3_ENDPOINT is http://127.0.0.1:PORT");
        let credentials = std::env::current_exe().unwrap().with_extension("credentials");
        let keys = format!("[default]\naws_access_key_id={KEY}\naws_secret_access_key={SECRET}\n");
        std::fs::write(&credentials, keys).unwrap();
        Ok(Gateway::new(port, &credentials, None))
    }

    fn start_ceph() -> Result<Gateway, String> {
        // The kernel hands out no port in this range by itself.
        let mut ports = std::iter::repeat_with(|| fastrand::Rng::new().u16(10_000..30_000));
        let is_free = |port| TcpListener::bind(("127.0.0.1", port)).is_ok();
        let port = ports.find(|first| (*first..first + PORTS).all(is_free)).unwrap();
        let dir = std::env::temp_dir().join(format!("ebbfs-s3-{}-{port}", std::process::id()));
        let mut script = Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/scripts/start-s3"))
            .arg("serve")
            .arg(&dir)
            .envs([("S3_PORT", &*port.to_string()), ("S3_STORE", "memstore")])
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()
            .unwrap();
        let mut said = String::new();
        BufReader::new(script.stdout.as_mut().unwrap()).read_line(&mut said).unwrap();
        if said.is_empty() {
            script.stderr.take().unwrap().read_to_string(&mut said).unwrap();
            return Err(format!("{said}{}", script.wait().unwrap()));
        }
        Ok(Gateway::new(port, &dir.join("credentials"), Some(script)))
    }

    fn new(port: u16, credentials: &Path, script: Option<Child>) -> Gateway {
        let config = ureq::Agent::config_builder().proxy(None);
        Gateway {
            port,
            credentials: credentials.to_str().unwrap().to_owned(),
            agent: config.timeout_global(Some(Duration::from_secs(100))).build().new_agent(),
            // The store may hold the buckets of an earlier run.
            buckets: AtomicU32::new(fastrand::Rng::new().u32(1_000_000_000..2_000_000_000)),
            _script: script,
        }
    }

    fn bucket(&self, name: &str) -> Bucket {
        let endpoint = format!("http://127.0.0.1:{}", self.port).parse().unwrap();
        Bucket::new(endpoint, UrlStyle::Path, name.to_owned(), "us-east-1").unwrap()
    }

    /// Makes a bucket, and returns its name.
    pub fn new_bucket(&self) -> String {
        let name = format!("bucket{}", self.buckets.fetch_add(1, SeqCst));
        let url = self.bucket(&name).create_bucket(&keys()).sign(SIGNATURE_LIFE);
        self.agent.put(url.as_str()).send_empty().unwrap();
        name
    }

    /// The address of `location`, which is a bucket and a prefix, by way of `port`.
    pub fn address(&self, location: &str, port: u16) -> String {
        format!("s3://{location}?endpoint=http://127.0.0.1:{port}&credentials={}", self.credentials)
    }

    pub fn put(&self, bucket: &str, key: &str, bytes: &[u8]) {
        let url = self.bucket(bucket).put_object(Some(&keys()), key).sign(SIGNATURE_LIFE);
        self.agent.put(url.as_str()).send(bytes).unwrap();
    }

    pub fn get(&self, bucket: &str, key: &str) -> Vec<u8> {
        let url = self.bucket(bucket).get_object(Some(&keys()), key).sign(SIGNATURE_LIFE);
        self.agent.get(url.as_str()).call().unwrap().body_mut().read_to_vec().unwrap()
    }

    /// Every key, with its object's ETag and time.
    pub fn objects(&self, bucket: &str) -> BTreeMap<String, String> {
        let (bucket, keys, mut objects) = (self.bucket(bucket), keys(), BTreeMap::new());
        loop {
            let mut action = bucket.list_objects_v2(Some(&keys));
            action.with_start_after(objects.keys().next_back().cloned().unwrap_or_default());
            let mut answer = self.agent.get(action.sign(SIGNATURE_LIFE).as_str()).call().unwrap();
            let text = answer.body_mut().read_to_string().unwrap();
            let page = ListObjectsV2::parse_response(&text).unwrap();
            for object in page.contents {
                objects.insert(object.key, format!("{:?} {:?}", object.etag, object.last_modified));
            }
            if page.next_continuation_token.is_none() {
                return objects;
            }
        }
    }

    pub fn empty(&self, bucket: &str) {
        for key in self.objects(bucket).keys() {
            let url = self.bucket(bucket).delete_object(Some(&keys()), key).sign(SIGNATURE_LIFE);
            self.agent.delete(url.as_str()).call().unwrap();
        }
    }
}
