//! Every decision here is made by `holdfast_machines`. What surrounds it is made up: the stores, the
//! network, the provider and the time.

mod explore;
mod model;
mod sandbox;
mod simulation;
