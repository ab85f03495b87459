//! Lists what one group needs done, most urgent first.

use super::task::{Situation, Task};
use super::{convert, rebalance, reclaim, repair};
use crate::error::Result;
use crate::meta::schema::{Group, Stripe};
use crate::store::Losses;

impl Situation<'_> {
    /// Where there are several ways to mend a stripe, the better comes first.
    pub fn tasks(&self, group: &Group) -> Result<Vec<Task>> {
        let (state, catalog) = (self.state, self.state.catalog());
        let (mut tasks, mut convertible, mut needs) = (Vec::new(), Vec::new(), Vec::new());
        let (mut outdated, mut whole) = (Vec::new(), Vec::new());
        for stripe in &group.stripes {
            let losses = catalog.losses(stripe)?;
            let need = repair::need(self, stripe, &losses);
            if state.is_filling(stripe.id()) || catalog.fill(stripe)?.is_some() {
                tasks.extend(reclaim::finish(self, stripe, need));
                let need = need.filter(|_| !state.is_filling(stripe.id()));
                tasks.extend(need.and_then(|need| repair::rebuild(self, stripe, &losses, need)));
                continue;
            }
            tasks.extend(reclaim::drop_if_dead(self, stripe, need)?);
            if self.is_waiting(stripe, &losses)
                || need.is_some() && self.is_unsettled(stripe, &losses)
            {
                continue;
            }
            tasks.extend(need.and_then(|need| repair::rebuild(self, stripe, &losses, need)));
            tasks.extend(reclaim::copy_out(self, stripe, &losses)?);
            match convert::has_current_code(self, stripe) {
                _ if losses.is_damaged || self.awaits_a_new_disk(stripe, &losses) => {}
                true => convertible.push(stripe),
                false => outdated.push((stripe, losses, need.unwrap_or(self.narrowing(stripe)))),
            }
            whole.extend(need.is_none().then_some(stripe));
            match need {
                Some(need) => needs.push((stripe.slot, need)),
                None => tasks.extend(rebalance::tasks(self, group, stripe)),
            }
        }
        for (stripe, losses, urgency) in outdated {
            tasks.extend(convert::shortcut(self, group, stripe, &whole, urgency));
            let conversion = convert::leave_old_rung(self, stripe, &whole, urgency);
            tasks.extend(
                conversion.or_else(|| reclaim::leave_old_rung(self, stripe, &losses, urgency)),
            );
        }
        tasks.extend(convert::tasks(self, group, convertible, &needs));
        tasks.sort_by_key(|task| task.urgency);
        Ok(tasks)
    }

    /// Whether the stripe lacks only shards that may come back, and can lose another meanwhile. Only
    /// the user may leave it without that margin, by taking disks offline.
    fn is_waiting(&self, stripe: &Stripe, losses: &Losses) -> bool {
        let catalog = self.state.catalog();
        let is_awaited = |place: &usize| {
            let shard = stripe.shards[*place];
            shard.disk.filter(|_| !shard.damaged).is_some_and(|disk| {
                self.is_set_aside(disk) || self.awaited.returns.contains(&disk) && losses.margin > 0
            })
        };
        !losses.is_damaged
            && !losses.unsound.is_empty()
            && losses.unsound.iter().all(is_awaited)
            && !stripe.disks().any(|disk| catalog.is_draining(disk))
    }

    /// Whether one of the stripe's disks is about to have a replacement, or was lost after the survey
    /// began and may be one to wait for. Another survey follows either way.
    fn is_unsettled(&self, stripe: &Stripe, losses: &Losses) -> bool {
        let catalog = self.state.catalog();
        let is_unsettled = |disk| {
            catalog.awaits_replacement(disk) && (losses.margin > 0 || catalog.is_offline(disk))
                || !catalog.is_in_service(disk) && !self.awaited.lost.contains(&disk)
        };
        stripe.disks().any(is_unsettled)
    }

    /// Whether the stripe is too wide only until the awaited disks are there, and can lose another
    /// meanwhile. It then keeps its code, unless that would hold up a drain.
    fn awaits_a_new_disk(&self, stripe: &Stripe, losses: &Losses) -> bool {
        let lacking = stripe.shards.len().saturating_sub(self.picker.disks());
        (1..=self.awaited.swaps.len()).contains(&lacking)
            && losses.margin > 0
            && !stripe.disks().any(|disk| self.state.catalog().is_draining(disk))
    }
}
