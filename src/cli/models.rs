//! Loads the model for a run, or says why search works alone.

use anyhow::Result;

use crate::cancel::Cancel;
use crate::error::Problem;
use crate::extend::Method;
use crate::model::{self, Model, ModelOptions};

const NO_MODEL: &str =
    "No default model could be loaded, so search worked alone. The log has the cause.";

const NO_MODEL_ON_A_CPU: &str = "There is no usable GPU, so search worked alone: a model that is small enough for a CPU was measured to add little, and to take much longer. For a model's tests, name a model server.";

#[derive(Default)]
pub struct Loaded {
    pub model: Option<Box<dyn Model>>,
    /// For the report, if a model was wanted and there is none.
    pub note: Option<String>,
}

/// Whether `auto` means no model. Any other strategy than `best` cannot do without one.
pub fn is_better_alone(options: &ModelOptions, method: Method) -> Result<bool> {
    Ok(options.model == "auto" && method == Method::Best && model::has_only_a_cpu(options.device)?)
}

/// A hub that is down or has had enough of us must not stop a run, unless a model was named.
pub fn load_model(options: &ModelOptions, method: Method, cancel: &Cancel) -> Result<Loaded> {
    if is_better_alone(options, method)? {
        tracing::info!("Using no model, because none that a CPU can run is known to help");
        return Ok(Loaded {
            model: None,
            note: Some(NO_MODEL_ON_A_CPU.into()),
        });
    }
    let may_go_alone = options.model == "auto" && method == Method::Best;
    let loaded = model::load(options, cancel);
    cancel.check()?;
    or_alone(loaded, may_go_alone)
}

fn or_alone(loaded: Result<Option<Box<dyn Model>>>, may_go_alone: bool) -> Result<Loaded> {
    let is_misuse =
        |error: &anyhow::Error| Problem::within(error).is_some_and(|problem| problem.is_misuse);
    match loaded {
        Err(error) if may_go_alone && !is_misuse(&error) => {
            tracing::warn!("Going on without a model: {error:#}");
            Ok(Loaded {
                model: None,
                note: Some(NO_MODEL.into()),
            })
        }
        loaded => Ok(Loaded {
            model: loaded?,
            note: None,
        }),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_default_model_may_be_missing() {
        let outage = || Err(Problem::new("the hub is down", "wait").into());
        assert_eq!(or_alone(outage(), true).unwrap().note.unwrap(), NO_MODEL);
        assert!(or_alone(outage(), false).is_err());
        assert!(
            or_alone(
                Err(Problem::misuse("no such device", "fix it").into()),
                true
            )
            .is_err()
        );
    }
}
