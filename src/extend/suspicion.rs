//! A finding that the loop has come upon, before it is weighed against the others.

use crate::report::Finding;
use crate::report::concern::Detail;
use crate::sandbox::comparison::Suspect;

pub struct Suspicion {
    pub finding: Finding,
    pub detail: Detail,
    /// For a change of behaviour: its call, which the search for differences looks into.
    pub suspect: Option<Suspect>,
}
