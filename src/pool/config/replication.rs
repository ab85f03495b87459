//! The `[replication]` table, which has a mounted pool run `ebbfs replicate` by itself.

use std::time::Duration;

use serde::Deserialize;
use toml::{Spanned, Value};

use super::Source;
use super::values::{period, rate_cap};
use crate::fs::Retention;
use crate::pool::Result;

/// A replication is overdue after two intervals, and never sooner than this.
const LEAST_OVERDUE_S: u64 = 3600;

pub struct Schedule {
    pub target: String,
    pub interval: Duration,
    /// As `ebbfs replicate` takes them.
    pub options: Vec<String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Written {
    target: Spanned<Value>,
    interval: Option<Spanned<Value>>,
    bwlimit: Option<Spanned<Value>>,
    #[serde(default)]
    keep: Retention,
    rsh: Option<String>,
    remote_program: Option<String>,
}

impl Written {
    pub fn parse(self, source: &Source) -> Result<Schedule> {
        let (mut interval, mut bwlimit) = (Duration::from_secs(86_400), None);
        source.set(&mut interval, &self.interval, period)?;
        source.set(&mut bwlimit, &self.bwlimit, rate_cap)?;
        let target = source.value(&self.target, |text| match text.trim() {
            "" => Err("target is a pool's directory, or USER@HOST:POOL"),
            target => Ok(target.to_owned()),
        })?;
        let overdue_s = interval.as_secs().saturating_mul(2).max(LEAST_OVERDUE_S);
        let options = [
            Some(format!("--overdue={overdue_s}s")),
            bwlimit.map(|bytes| format!("--bwlimit={bytes}B")),
            (!self.keep.is_off()).then(|| format!("--keep={}", self.keep)),
            self.rsh.map(|command| format!("--rsh={command}")),
            self.remote_program.map(|program| format!("--remote-program={program}")),
        ];
        Ok(Schedule { target, interval, options: options.into_iter().flatten().collect() })
    }
}
