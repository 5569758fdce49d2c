//! What the two back ends share about starting a runner.

use std::time::Duration;

use anyhow::Result;

use super::channel::Channel;

/// A sandbox ends itself after this long, whatever has become of its host.
pub const LIFETIME: Duration = Duration::from_secs(12 * 60 * 60);

pub const MAX_CORES: usize = 4;

/// Installs through a channel, with the Python to make a virtual environment from.
pub type Install<'a> = dyn Fn(&mut Channel, &str) -> Result<()> + 'a;

/// On top of a request's own limit, for starting pytest and importing the project.
pub const ALLOWANCE: Duration = Duration::from_secs(300);
