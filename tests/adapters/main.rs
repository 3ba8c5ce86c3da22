//! Each adapter alone, against its real peer wherever that can run here.

mod openclaw;
mod opencode;
mod providers;
mod wolf;
