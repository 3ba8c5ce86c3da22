//! The short fault campaign, fencing, and hostile input. `libs/proof` has the model check and the simulation.

mod agents;
mod campaign;
mod dialects;
mod fencing;
mod fuzz;
mod limits;
mod parsers;
