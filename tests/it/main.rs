//! End-to-end tests, in one binary because each binary takes long to link.

mod bot;
mod ci;
mod eval;
mod extend;
mod fake_forge;
mod forges;
mod gitea;
mod model;
mod postgres;
mod project;
mod setup;
mod targets;
mod tools;
mod training;
