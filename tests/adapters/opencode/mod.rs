//! The adapter against the real OpenCode, which `scripts/install-opencode` installs. Only the model is a double.

mod garbage;
mod restarts;
mod rig;
mod turns;
mod versions;
mod watching;
