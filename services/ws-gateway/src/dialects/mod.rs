//! Other systems' wire formats, translated to Holdfast's model. Their names stay in here.

pub mod mentraos;
pub mod xworkmate;
