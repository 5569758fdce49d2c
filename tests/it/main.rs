//! End-to-end tests, in one binary because each binary takes long to link.

// Some helpers serve only the tests of a feature.
#![cfg_attr(
    not(all(feature = "server", feature = "research", feature = "stock-candle")),
    allow(dead_code, unused_imports)
)]

#[cfg(feature = "server")]
mod bot;
mod boundary;
#[cfg(feature = "server")]
mod ci;
mod compatibility;
#[cfg(feature = "research")]
mod eval;
mod extend;
mod fake_forge;
#[cfg(feature = "server")]
mod forges;
#[cfg(feature = "server")]
mod gitea;
mod imports;
mod layers;
mod limits;
#[cfg(feature = "stock-candle")]
mod model;
#[cfg(feature = "server")]
mod postgres;
mod postgres_image;
mod project;
mod runner;
mod scripted_server;
mod setup;
mod snapshots;
mod targets;
mod tools;
#[cfg(all(feature = "research", feature = "server", feature = "stock-candle"))]
mod training;
