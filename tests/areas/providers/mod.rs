//! The cloud providers, against their doubles; several container engines; and the doctor.

mod calls;
mod doctor;
mod e2b;
mod engines;
mod modal;
mod refusals;
mod replies;
mod rig;
mod sleep;
mod stack;
