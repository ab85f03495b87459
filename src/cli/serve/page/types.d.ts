// The parts of view.json that the page reads. They follow src/report.rs and the modules of ../.

interface View {
  pool_dir: string;
  time: number;
  outage: Outage | null;
  reading: Reading | null;
  samples: Sample[];
  latest: Sample | null;
  caption: Caption | null;
}

/** What is wrong, what to know about it, and a command for the shell. */
interface Todo {
  message: string;
  advice?: string | null;
  action?: string | null;
}

interface Problem extends Todo {
  kind: string;
  disk_id?: number;
}

interface Outage extends Todo {
  /** "late" and "disconnected" are the page's own, for a server that does not answer. */
  kind: "unmounted" | "crashed" | "unresponsive" | "unreadable" | "late" | "disconnected";
}

interface Reading {
  time: number;
  status: Status;
  runs: Run[];
}

interface Sample {
  since: number;
  time: number;
  follows_gap: boolean;
  lost_disks: number;
  afr: number | null;
  highest_afr: number | null;
  overhead: number | null;
}

interface Caption {
  step: number;
  steps: number;
  title: string;
  text: string;
}

interface Status {
  mount_point: string | null;
  health: "healthy" | "degraded" | "damaged";
  tolerance: number;
  domain_tolerance: number | null;
  cannot_commit: boolean;
  problems: Problem[];
  hints: Problem[];
  ladder: string[];
  stripes: Record<string, number>;
  ladder_change: { done_bytes: number; total_bytes: number } | null;
  degraded_stripes: number;
  damaged_stripes: number;
  logical_bytes: number;
  compression_saved_bytes: number;
  encrypted: boolean;
  snapshots: number;
  snapshot_bytes: number;
  stored_bytes: number;
  saved_bytes: number;
  available_bytes: number;
  disks: Disk[];
  conversions: Conversions;
  tuner: Tuner;
}

interface Disk {
  id: number;
  path: string;
  state: "online" | "draining" | "offline" | "failed" | "unresponsive" | "missing";
  afr: number;
  afr_source: string;
  replaced_by: number | null;
  model: string | null;
  serial: string | null;
  domain: string | null;
  used_bytes: number;
  free_bytes: number;
  errors: number;
  journal: boolean;
  checkpoint: boolean;
}

interface Conversions {
  merges: number;
  splits: number;
  read_bytes: number;
  written_bytes: number;
  reencode_read_bytes: number;
}

interface Tuner {
  paused: boolean;
  pinned: string | null;
  target_rung: string;
  reason: string;
  work: Work | null;
}

interface Work {
  activity: string;
  task: string | null;
  done: number;
  total: number;
  seconds_left: number | null;
}

interface Run {
  repeats: number;
  is_partial: boolean;
  time: number;
  kind: string;
  what: string;
  reason: string;
  read_bytes: number;
  reencode_read_bytes: number;
}

/** Each has a shape of its own, as well as a colour. */
type Tone = "good" | "warning" | "bad" | "unknown";

/** What may go inside an element. Null and false stand for nothing. */
type Child = Node | string | null | false;
