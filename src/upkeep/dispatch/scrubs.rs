//! Starts the jobs of a scrub, and takes in their results.

use crate::error::Result;
use crate::store::Store;
use crate::upkeep::Shared;
use crate::upkeep::job::Job;
use crate::upkeep::running::{JobKind, RunningJobs};
use crate::upkeep::scrub::{Pass, ScrubJob};

#[derive(Default)]
pub(super) struct ScrubJobs {
    pub pass: Option<Pass>,
    /// What the requested scrub read, once it has ended.
    pub checked_bytes: Option<u64>,
}

/// Which scrubs the other work leaves room for.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Allowed {
    None,
    Requested,
    /// A scheduled scrub runs only when there is no other work on stripes.
    Any,
}

impl ScrubJobs {
    pub fn start_due(
        &mut self,
        shared: &Shared,
        jobs: &mut RunningJobs,
        allowed: Allowed,
    ) -> Result<()> {
        let Shared { store, settings, pacer, .. } = shared;
        if self.pass.is_none() && allowed == Allowed::Any && jobs.kinds().all(JobKind::is_intent) {
            self.pass = Pass::if_due(store, settings.scrub_interval)?;
        }
        let may_go_on = |pass: &&mut Pass| {
            allowed == Allowed::Any || allowed == Allowed::Requested && pass.is_requested
        };
        let Some(pass) = self.pass.as_mut().filter(may_go_on) else { return Ok(()) };
        let allowance = pacer.allowance(None);
        while jobs.count(|kind| kind == JobKind::Scrub) < allowance.jobs {
            let is_first = !jobs.has(JobKind::Scrub);
            let Some(job) = pass.peek(store)? else {
                if is_first {
                    jobs.start(JobKind::Scrub, vec![Vec::new()], Job::ScrubMetadata);
                }
                break;
            };
            if !is_first && !jobs.has_budget(None, allowance, &[], &job.sources()) {
                break;
            }
            pass.begin(&job);
            jobs.start(JobKind::Scrub, vec![job.sources()], Job::Scrub(job));
        }
        Ok(())
    }

    pub fn end_job(&mut self, store: &Store, job: &ScrubJob) -> Result<()> {
        self.pass.as_mut().map_or(Ok(()), |pass| pass.end(store, job))
    }

    pub fn end_pass(&mut self, store: &Store) -> Result<()> {
        if let Some(pass) = self.pass.take() {
            let is_requested = pass.is_requested;
            self.checked_bytes = Some(pass.finish(store)?).filter(|_| is_requested);
        }
        Ok(())
    }
}
