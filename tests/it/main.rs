//! End-to-end tests, in one binary because each binary takes long to link.

mod bot;
mod eval;
mod extend;
mod fake_github;
mod model;
mod project;
mod setup;
mod targets;
