//! Deployments, and what an operator does with one.
