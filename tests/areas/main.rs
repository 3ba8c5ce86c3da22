//! Behaviour, seen from outside. `./dev test AREA` runs one module.

mod agents;
mod apps;
mod console;
mod deploy;
mod durability;
mod faults;
mod lobbies;
mod providers;
mod sandboxes;
mod sessions;
mod tasks;
mod tenants;
mod upgrade;
mod workspace;
