//! Checks traffic against GitHub's OpenAPI description, when a copy is at hand.

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::{LazyLock, Mutex};

use jsonschema::Validator;
use serde_json::{Value, json};

use super::Request;

const VARIABLE: &str = "TESTDECISION_FORGE_FIXTURES";

/// The folder with `contracts/` and `payloads/`. CI may not pass by leaving it out.
pub fn fixtures() -> Option<PathBuf> {
    let folder = std::env::var_os(VARIABLE).map(PathBuf::from);
    let is_ci = std::env::var("CI").is_ok_and(|value| value == "true");
    assert!(folder.is_some() || !is_ci, "{VARIABLE} must be set in CI");
    folder
}

pub static CONTRACT: LazyLock<Option<Contract>> = LazyLock::new(|| {
    let path = fixtures()?.join("contracts/github-rest.json");
    let bytes = std::fs::read(&path).unwrap_or_else(|error| panic!("{path:?}: {error}"));
    Some(Contract {
        document: serde_json::from_slice(&bytes).unwrap(),
        validators: Mutex::default(),
    })
});

pub struct Contract {
    document: Value,
    validators: Mutex<HashMap<(String, Side), Validator>>,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Side {
    Request,
    /// The fake leaves out fields that nobody reads, but invents none.
    Response,
}

impl Contract {
    pub fn check_request(&self, request: &Request) -> Result<(), String> {
        let operation = self.operation(request)?;
        for (name, text) in &request.query {
            let parameter = (operation["parameters"].as_array().into_iter().flatten())
                .map(|parameter| self.resolve(parameter))
                .find(|parameter| parameter["in"] == "query" && parameter["name"] == **name)
                .ok_or(format!("no query parameter {name}"))?;
            let value = text.parse::<i64>().map_or(json!(text), Value::from);
            self.validate(&parameter["schema"], &value, Side::Request)?;
        }
        match (json_schema(&operation["requestBody"]), request.json()) {
            (Some(schema), Some(body)) => self.validate(schema, &body, Side::Request),
            (None, Some(_)) => Err("the operation takes no body".into()),
            (_, None) if operation["requestBody"]["required"] == true => Err("no body".into()),
            (_, None) => Ok(()),
        }
    }

    pub fn check_success(
        &self,
        request: &Request,
        status: u16,
        body: &Value,
    ) -> Result<(), String> {
        let response = self.resolve(&self.operation(request)?["responses"][status.to_string()]);
        let schema = json_schema(response).ok_or(format!("no {status} response"))?;
        self.validate(schema, body, Side::Response)
    }

    fn operation(&self, request: &Request) -> Result<&Value, String> {
        let segments = request.api_segments();
        let fits = |template: &str| {
            let parts: Vec<&str> = template.split('/').skip(1).collect();
            parts.len() == segments.len()
                && (parts.iter().zip(&segments))
                    .all(|(part, segment)| part.starts_with('{') || part == segment)
        };
        (self.document["paths"].as_object().unwrap().iter())
            .filter(|(template, _)| fits(template))
            .find_map(|(_, item)| item.get(request.method.to_lowercase()))
            .ok_or("no such operation".into())
    }

    fn resolve<'a>(&'a self, node: &'a Value) -> &'a Value {
        match node["$ref"].as_str() {
            Some(reference) => self.document.pointer(&reference[1..]).unwrap(),
            None => node,
        }
    }

    fn validate(&self, schema: &Value, value: &Value, side: Side) -> Result<(), String> {
        let mut validators = self.validators.lock().unwrap();
        let validator = validators
            .entry((schema.to_string(), side))
            .or_insert_with(|| jsonschema::draft4::new(&self.plain(schema, side)).unwrap());
        validator
            .validate(value)
            .map_err(|error| format!("{}: {error}", error.instance_path()))
    }

    /// OpenAPI's dialect as plain JSON Schema, in which an undeclared field is an error.
    fn plain(&self, schema: &Value, side: Side) -> Value {
        let schema = self.resolve(schema);
        let mut plain = json!({});
        for (keyword, value) in schema.as_object().unwrap() {
            match keyword.as_str() {
                "type" | "enum" | "maxLength" => plain[keyword] = value.clone(),
                "required" if side == Side::Request => plain[keyword] = value.clone(),
                "items" => plain[keyword] = self.plain(value, side),
                "oneOf" | "anyOf" => {
                    let choices = value.as_array().unwrap().iter();
                    plain["anyOf"] = choices.map(|choice| self.plain(choice, side)).collect();
                }
                "properties" => {
                    let fields = value.as_object().unwrap().iter();
                    let fields = fields.map(|(name, field)| (name, self.plain(field, side)));
                    plain[keyword] = fields.collect();
                    plain["additionalProperties"] = (schema["additionalProperties"] == true).into();
                }
                _ => {}
            }
        }
        if schema["nullable"] == true {
            json!({"anyOf": [{"type": "null"}, plain]})
        } else {
            plain
        }
    }
}

fn json_schema(message: &Value) -> Option<&Value> {
    message.pointer("/content/application~1json/schema")
}

#[test]
fn requests_outside_the_contract_are_caught() {
    let Some(contract) = &*CONTRACT else { return };
    let check = |path: &str, body: Value| {
        contract.check_request(&Request {
            method: "POST".into(),
            path: format!("{}/repos/a/b/{path}", super::github::API_ROOT),
            body: body.to_string().into(),
            ..Request::default()
        })
    };
    assert_eq!(check("pulls", json!({"head": "a", "base": "b"})), Ok(()));
    assert!(check("pull", json!({"head": "a", "base": "b"})).is_err());
    assert!(check("pulls", json!({"head": "a"})).is_err());
    assert!(check("pulls", json!({"head": "a", "base": 1})).is_err());
    assert!(check("pulls", json!({"head": "a", "base": "b", "titel": ""})).is_err());
}
