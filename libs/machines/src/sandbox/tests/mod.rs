mod clouds;
mod properties;
mod scenarios;
mod world;
