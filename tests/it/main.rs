//! End-to-end tests, in one binary because each binary takes long to link.

mod bot;
mod boundary;
mod ci;
mod compatibility;
mod eval;
mod extend;
mod fake_forge;
mod forges;
mod gitea;
mod layers;
mod limits;
mod model;
mod postgres;
mod project;
mod setup;
mod targets;
mod tools;
mod training;
