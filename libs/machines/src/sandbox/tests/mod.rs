mod clouds;
mod deaths;
mod properties;
mod scenarios;
mod world;
