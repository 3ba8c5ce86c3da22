//! The cloud providers, against their doubles.
