//! An OpenAI-compatible server whose reply is a function of the prompt.

use std::sync::{Arc, Mutex};

use axum::routing::{get, post};
use axum::{Json, Router};
use serde_json::{Value, json};
use tokio::runtime::Runtime;

pub struct ScriptedServer {
    pub url: String,
    prompts: Arc<Mutex<Vec<String>>>,
    _runtime: Runtime,
}

impl ScriptedServer {
    pub fn start(reply: impl Fn(&str) -> String + Clone + Send + Sync + 'static) -> Self {
        let prompts = Arc::<Mutex<Vec<String>>>::default();
        let seen = prompts.clone();
        let complete = move |Json(call): Json<Value>| {
            let prompt = call["messages"][1]["content"].as_str().unwrap();
            seen.lock().unwrap().push(prompt.into());
            let choice = json!({"message": {"content": reply(prompt)}, "finish_reason": "stop"});
            std::future::ready(Json(json!({
                "choices": vec![choice; call["n"].as_u64().unwrap_or(1) as usize],
                "usage": {"prompt_tokens": 900, "completion_tokens": 100},
            })))
        };
        let router = Router::new()
            .route(
                "/v1/models",
                get(async || Json(json!({"data": [{"id": "script"}]}))),
            )
            .route("/v1/chat/completions", post(complete));
        let runtime = Runtime::new().unwrap();
        let listener = runtime
            .block_on(tokio::net::TcpListener::bind("127.0.0.1:0"))
            .unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        runtime.spawn(axum::serve(listener, router).into_future());
        Self {
            url,
            prompts,
            _runtime: runtime,
        }
    }

    pub fn prompts(&self) -> Vec<String> {
        self.prompts.lock().unwrap().clone()
    }
}
