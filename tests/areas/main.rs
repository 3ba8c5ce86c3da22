//! Behaviour, seen from outside. `./dev test AREA` runs one module.

mod providers;
mod sandboxes;
mod sessions;
mod tasks;
