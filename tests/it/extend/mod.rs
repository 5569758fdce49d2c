//! `extend` with real git, Docker and pytest.

mod assertions;
mod bad_input;
mod command_line;
mod findings;
mod gates;
mod model;
