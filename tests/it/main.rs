//! End-to-end tests, in one binary because each binary takes long to link.

mod bot;
mod fake_github;
mod model;
